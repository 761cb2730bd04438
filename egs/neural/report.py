#!/usr/bin/env python3
"""Print a table of word error rates. The first system is the one that the rest are compared with.

Usage: report.py TEXT NAME=HYPOTHESES...    (each file has lines of 'key words...')
"""

import sys
from collections.abc import Callable, Mapping

import numpy as np

from kaldi_mf.io.lines import read_map
from kaldi_mf.tuning.comparison import interval_text, paired_interval, word_errors

Transcripts = Mapping[str, str]


def english_words() -> Callable[[str], list[str]]:
    """Splits a line after Whisper's rules for numbers, spelling and contractions."""
    from whisper_normalizer.english import EnglishTextNormalizer

    normalise = EnglishTextNormalizer()
    return lambda line: normalise(line).split()


def report(
    text: Transcripts,
    systems: Mapping[str, Transcripts],
    split: Callable[[str], list[str]] = str.split,
) -> None:
    """Each system's WER, and its change from the first and from the best of the others."""
    reference = {key: split(line) for key, line in text.items()}
    words = np.array([len(line) for line in reference.values()])
    errors = {
        name: word_errors(reference, {key: split(line) for key, line in heard.items()})
        for name, heard in systems.items()
    }
    first = next(iter(errors))
    print(f"| {words.sum()} words | WER | From {first}, 95 % interval | From the best other |")
    print("| --- | ---: | ---: | ---: |")
    for name, own in errors.items():
        best = min((other for other in errors.values() if other is not own), key=sum, default=own)
        changes = [
            interval_text(paired_interval(own - base, words)) for base in (errors[first], best)
        ]
        print(
            f"| {name} | {100 * own.sum() / words.sum():.1f} | {' | '.join(changes)} |", flush=True
        )


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    named = (argument.split("=", 1) for argument in sys.argv[2:])
    report(read_map(sys.argv[1]), {name: read_map(path) for name, path in named})
