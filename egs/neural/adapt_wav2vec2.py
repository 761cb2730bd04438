#!/usr/bin/env python3
"""Adapt the mask network through a Hugging Face CTC model that takes audio. It needs transformers.

DATA is a Kaldi data directory of clean speech, and NOISE a folder of noise. Afterwards:

    mf-enhance --strength=1 --mask-model=OUT noisy.wav clean.wav
"""

import argparse
import logging

import torch
from torch import Tensor
from transformers import AutoModelForCTC

from kaldi_mf.torch import adapt

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
for name in ("data", "noise", "out"):
    parser.add_argument(name, metavar=name.upper())
parser.add_argument("--model", default="facebook/wav2vec2-base-960h")
parser.add_argument("--gives", choices=["encodings", "scores"], default="encodings")
parser.add_argument("--minutes", type=float, default=20)
parser.add_argument("--bfloat16", action="store_true", help="faster on a CPU that has it")
args = parser.parse_args()

logging.basicConfig(format="%(message)s")
logging.getLogger("kaldi_mf").setLevel(logging.INFO)
model = AutoModelForCTC.from_pretrained(args.model).eval().requires_grad_(False)


def outputs(audio: Tensor) -> Tensor:
    normalised = torch.nn.functional.layer_norm(audio, audio.shape[1:], eps=1e-7)
    with torch.autocast("cpu", torch.bfloat16, enabled=args.bfloat16):
        return (model if args.gives == "scores" else model.base_model)(normalised)[0]


adapt(
    outputs, args.data, args.noise, args.out, takes="audio", gives=args.gives, minutes=args.minutes
)
