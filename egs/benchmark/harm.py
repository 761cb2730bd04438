#!/usr/bin/env python3
"""Measure two kinds of harm at full strength: to tightly cut clean words, and from muted audio.

DATA is a directory from mf-mix-noise, with wav.scp and clean.scp, of words spoken one at a time.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
from scipy import ndimage

from kaldi_mf import Extractor

DB_PER_NEPER = 10 / np.log(10)
EDGE_FRAMES = 10
MUTED_FRAMES = 50


def read_audio(script: Path, most: int) -> list[np.ndarray]:
    paths = [line.split(maxsplit=1)[1] for line in script.read_text().splitlines()]
    chosen = paths[:: -(-len(paths) // most)]
    return [soundfile.read(path, dtype="int16")[0].astype(np.float32) for path in chosen]


def tight_words(samples: np.ndarray, shift: int) -> Iterator[np.ndarray]:
    """The runs of 0.25 to 0.8 s that stay within 30 dB of the loudest 10 ms."""
    power = samples[: len(samples) // shift * shift].reshape(-1, shift).var(axis=1)
    for (run,) in ndimage.find_objects(ndimage.label(power > power.max() / 1000)[0]):
        if 25 <= run.stop - run.start <= 80:
            yield samples[run.start * shift : run.stop * shift]


def edge_losses(words: list[np.ndarray], ours: Extractor, plain: Extractor) -> np.ndarray:
    """The mean fall of the log-Mel, in dB, over the first and the last 100 ms."""
    falls = [DB_PER_NEPER * (plain.compute(word) - ours.compute(word)) for word in words]
    return np.mean([[fall[:EDGE_FRAMES].mean(), fall[-EDGE_FRAMES:].mean()] for fall in falls], 0)


def distance(
    pairs: list[tuple[np.ndarray, np.ndarray]],
    ours: Extractor,
    shift: int,
    place: float,
    muted: np.ndarray,
) -> float:
    """Of the speech from its clean log-Mel, with `muted` put in at that share of each length."""
    distances = []
    for noisy, clean in pairs:
        cut = int(place * len(clean))
        loudness = clean.mean(axis=1)
        speech = loudness > loudness.max() - 30 / DB_PER_NEPER
        speech[max(0, cut - 2) : cut] = False  # These frames would straddle the cut.
        found = ours.compute(np.insert(noisy, cut * shift, muted))
        found = np.delete(found, cut + np.arange(len(muted) // shift), axis=0)
        distances.append(np.abs(found - clean)[speech].mean())
    return float(np.mean(distances))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=16000)
    parser.add_argument("--mask-model", default="")
    parser.add_argument("--utterances", type=int, default=60)
    parser.add_argument("data", type=Path, metavar="DATA")
    args = parser.parse_args()
    shift = args.rate // 100
    plain = Extractor("fbank", sample_frequency=args.rate, reconstruct="none")
    noisy, clean = (read_audio(args.data / f"{n}.scp", args.utterances) for n in ("wav", "clean"))
    words = [word for samples in clean for word in tight_words(samples, shift)]
    pairs = list(zip(noisy, map(plain.compute, clean), strict=True))
    hiss = np.random.default_rng(0).normal(0, 2, MUTED_FRAMES * shift).round()

    for online in (False, True):
        options = {"sample_frequency": args.rate, "mask_model": args.mask_model, "online": online}
        ours = Extractor("fbank", **options)
        first, last = edge_losses(words, ours, plain)
        print(f"online={online}: {len(words)} words lose {first:.2f} dB first, {last:.2f} dB last")
        for place_name, place in {"before": 0, "inside": 0.5, "after": 1}.items():
            unmuted = distance(pairs, ours, shift, place, hiss[:0])
            for name, muted in {"zeros": 0 * hiss, "faint hiss": hiss}.items():
                change = 100 * (distance(pairs, ours, shift, place, muted) / unmuted - 1)
                print(f"  {name} {place_name}: the distance changes by {change:+.1f} %")


if __name__ == "__main__":
    main()
