#!/usr/bin/env python3
"""Label each frame of the transcribed training speech with its phone's state, by pocketsphinx.

The output is a Kaldi text archive of integers, for mf-train-mask --ali.
"""

import argparse
from pathlib import Path

import numpy as np
import soundfile
from pocketsphinx import Decoder

STATES_PER_PHONE = 3
SILENCE = 0


def read_table(path: Path) -> dict[str, str]:
    return dict(line.split(maxsplit=1) for line in path.read_text().splitlines())


def decode(decoder: Decoder, samples: np.ndarray) -> None:
    decoder.start_utt()
    decoder.process_raw(samples.tobytes(), full_utt=True)
    decoder.end_utt()


def aligned(decoder: Decoder, samples: np.ndarray, text: str, phones: dict[str, int]) -> list[int]:
    """The label of each frame. `phones` numbers the phones as they are met."""
    decoder.set_align_text(text.lower())
    decode(decoder, samples)  # This pass finds the words, and the next their states.
    decoder.set_alignment()
    decode(decoder, samples)
    labels = []
    for phone in decoder.get_alignment().phones():
        if phone.name == "SIL" or phone.name.startswith("+"):
            labels += [SILENCE] * phone.duration
            continue
        first = 1 + STATES_PER_PHONE * phones.setdefault(phone.name, len(phones))
        for place, state in enumerate(phone):
            labels += [first + place] * state.duration
    return labels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="with wav.scp, and text for some of it")
    parser.add_argument("out", type=Path)
    args = parser.parse_args()
    paths, texts = read_table(args.data / "wav.scp"), read_table(args.data / "text")
    decoder = Decoder(lm=None, bestpath=False, loglevel="FATAL")
    phones: dict[str, int] = {}
    lines = []
    for key, text in texts.items():
        samples = soundfile.read(paths[key], dtype="int16")[0]
        try:
            labels = aligned(decoder, samples, text, phones)
        except RuntimeError:  # The dictionary lacks a word, or no path fits.
            continue
        lines.append(f"{key} {' '.join(map(str, labels))}\n")
    args.out.write_text("".join(lines))
    print(f"Aligned {len(lines)} of {len(texts)} utterances")


if __name__ == "__main__":
    main()
