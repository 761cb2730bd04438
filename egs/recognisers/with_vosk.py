#!/usr/bin/env python3
"""Stream mono recordings through kaldi_mf's live filter into Vosk.

Needs `pip install vosk`. MODEL is the folder of a Vosk model.
"""

import argparse
import json

import soundfile
import vosk

import kaldi_mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--strength", type=float, default=1.0, help="0 turns kaldi_mf off")
parser.add_argument("model", metavar="MODEL")
parser.add_argument("recordings", nargs="+")
args = parser.parse_args()

vosk.SetLogLevel(-1)
model = vosk.Model(args.model)
for path in args.recordings:
    rate = soundfile.info(path).samplerate
    denoiser = kaldi_mf.Filter(rate, strength=args.strength)
    recogniser = vosk.KaldiRecognizer(model, rate)
    results = []
    for chunk in soundfile.blocks(path, rate // 10, dtype="int16"):  # As from a microphone.
        if recogniser.AcceptWaveform(denoiser.process(chunk.tobytes())):
            results.append(recogniser.Result())
    recogniser.AcceptWaveform(denoiser.flush())
    results.append(recogniser.FinalResult())
    print(path, *filter(None, (json.loads(result)["text"] for result in results)), flush=True)
