#!/usr/bin/env python3
"""Print 'key words...' for each file of DATA/wav.scp: a decoder for rivals.py and mf-tune.

MODEL is pocketsphinx, which hears 100 ms at a time as it would from a microphone, or a speech
model for transformers: a name on the Hugging Face hub, or a folder. Install the one that you use.
The files are 16 kHz mono.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile

RATE = 16000
CHUNK_SAMPLES = 1600
Recogniser = Callable[[np.ndarray], str]


def live_sphinx() -> Recogniser:
    from pocketsphinx import Decoder

    decoder = Decoder(loglevel="FATAL", fwdflat=False, maxhmmpf=3000)

    def recognise(samples: np.ndarray) -> str:
        decoder.start_utt()
        for start in range(0, len(samples), CHUNK_SAMPLES):
            decoder.process_raw(samples[start : start + CHUNK_SAMPLES].tobytes())
        decoder.end_utt()
        best = decoder.hyp()
        return best.hypstr if best else ""

    return recognise


def pretrained(model: str) -> Recogniser:
    from transformers import pipeline

    run = pipeline("automatic-speech-recognition", model=model, device="cpu")
    return lambda samples: run(samples.astype(np.float32) / 32768)["text"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("data", type=Path, metavar="DATA")
    args = parser.parse_args()
    recognise = live_sphinx() if args.model == "pocketsphinx" else pretrained(args.model)
    for line in (args.data / "wav.scp").read_text().splitlines():
        key, path = line.split(maxsplit=1)
        samples, rate = soundfile.read(path, dtype="int16")
        if rate != RATE or samples.ndim > 1:
            raise SystemExit(f"{path} is not 16 kHz mono")
        print(key, recognise(samples).strip(), flush=True)


if __name__ == "__main__":
    main()
