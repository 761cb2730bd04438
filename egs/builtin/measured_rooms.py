#!/usr/bin/env python3
"""Copy the measured impulse responses that ordinary rooms could have, for mf-train-mask --rooms."""

import argparse
from pathlib import Path

import numpy as np
import soundfile
from decoding import RATE, decoded

LONGEST_DECAY_SECONDS = 1.4


def decay_seconds(response: np.ndarray) -> float:
    """RT60, from the fall of the remaining energy between 5 and 25 dB."""
    remaining = np.cumsum(response[::-1].astype(float) ** 2)[::-1]
    start, stop = (np.argmax(remaining < remaining[0] * 10 ** (-db / 10)) for db in (5, 25))
    return float(3 * (stop - start) / RATE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    paths = sorted(path for folder in args.folders for path in folder.rglob("*.wav"))
    for number, path in enumerate(paths):
        response = decoded(path)
        if 0.1 < decay_seconds(response) < LONGEST_DECAY_SECONDS:
            soundfile.write(args.out / f"measured-{number:03}.wav", response[:RATE], RATE)


if __name__ == "__main__":
    main()
