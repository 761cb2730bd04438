#!/usr/bin/env python3
"""Stream mono recordings through kaldi_mf's live filter into a sherpa-onnx transducer.

Needs `pip install sherpa-onnx`. MODEL is the folder of a streaming model, with tokens.txt,
encoder*.onnx, decoder*.onnx and joiner*.onnx.
"""

import argparse
from pathlib import Path

import numpy as np
import sherpa_onnx
import soundfile

import kaldi_mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--strength", type=float, default=0.5, help="0 turns kaldi_mf off")
parser.add_argument("model", metavar="MODEL", type=Path)
parser.add_argument("recordings", nargs="+")
args = parser.parse_args()

parts = [max(args.model.glob(f"{part}*.onnx")) for part in ("encoder", "decoder", "joiner")]
recogniser = sherpa_onnx.OnlineRecognizer.from_transducer(
    *map(str, [args.model / "tokens.txt", *parts])
)


def hear(stream: sherpa_onnx.OnlineStream, rate: int, samples: np.ndarray) -> None:
    stream.accept_waveform(rate, samples)
    while recogniser.is_ready(stream):
        recogniser.decode_stream(stream)


for path in args.recordings:
    rate = soundfile.info(path).samplerate
    denoiser = kaldi_mf.Filter(rate, strength=args.strength)
    stream = recogniser.create_stream()
    for chunk in soundfile.blocks(path, rate // 10, dtype="float32"):  # As from a microphone.
        hear(stream, rate, denoiser.process(chunk))
    hear(stream, rate, denoiser.flush())
    hear(stream, rate, np.zeros(rate, np.float32))  # The model looks ahead before its last words.
    print(path, recogniser.get_result(stream), flush=True)
