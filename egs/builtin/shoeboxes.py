#!/usr/bin/env python3
"""Write the impulse responses of random rectangular rooms, for mf-train-mask --rooms."""

import argparse
from pathlib import Path

import numpy as np
import pyroomacoustics
import soundfile
from decoding import RATE

WALLS = ("east", "west", "north", "south", "ceiling", "floor")
MICROPHONES = 4
MOST_REFLECTIONS = 70


def responses(rng: np.random.Generator) -> list[np.ndarray]:
    """One talker, heard from several places. Each wall absorbs its own share."""
    size = rng.uniform([2.8, 2.8, 2.3], [11, 9, 4.2])
    surface = 2 * size @ np.roll(size, 1)
    decay_seconds = rng.uniform(0.2, 0.85)
    absorption = 0.161 * size.prod() / (surface * decay_seconds)  # Sabine's formula.
    shares = np.clip(absorption * rng.lognormal(0, rng.uniform(0, 0.4), len(WALLS)), 0.05, 0.9)
    room = pyroomacoustics.ShoeBox(
        size,
        RATE,
        materials=pyroomacoustics.make_materials(**dict(zip(WALLS, shares, strict=True))),
        max_order=min(MOST_REFLECTIONS, int(14 / shares.mean())),
        air_absorption=False,
    )
    corners = [0.4, 0.4, 0.7], [size[0] - 0.4, size[1] - 0.4, 1.9]
    mouth = rng.uniform(*corners)
    places = rng.uniform(*corners, (500, 3))
    distances = np.linalg.norm(places - mouth, axis=1)
    for wanted in rng.uniform(0.4, 3.5, MICROPHONES):
        room.add_microphone(places[np.abs(distances - wanted).argmin()])
    room.add_source(mouth)
    room.compute_rir()
    return [responses[0][:RATE] for responses in room.rir]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=200)
    parser.add_argument("out", type=Path)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    for room in range(args.rooms):
        for place, response in enumerate(responses(rng)):
            levelled = 0.9 * response / np.abs(response).max()
            soundfile.write(args.out / f"{room:03}-{place}.wav", levelled, RATE, "FLOAT")


if __name__ == "__main__":
    main()
