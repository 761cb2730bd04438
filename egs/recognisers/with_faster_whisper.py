#!/usr/bin/env python3
"""Transcribe recordings with faster-whisper, after kaldi_mf has taken noise out of them.

Needs `pip install faster-whisper`. MODEL is a name such as tiny.en, or a folder.
"""

import argparse

from faster_whisper import WhisperModel, decode_audio

import kaldi_mf

RATE = 16000

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--strength", type=float, default=0.5, help="0 turns kaldi_mf off")
parser.add_argument("model", metavar="MODEL")
parser.add_argument("recordings", nargs="+")
args = parser.parse_args()

whisper = WhisperModel(args.model, device="cpu", compute_type="int8")
for path in args.recordings:
    audio = kaldi_mf.enhance(decode_audio(path, RATE), RATE, strength=args.strength)
    segments, _ = whisper.transcribe(audio)
    print(path, *(segment.text.strip() for segment in segments), flush=True)
