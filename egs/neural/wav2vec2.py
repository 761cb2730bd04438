#!/usr/bin/env python3
"""Word error rates of a CTC model that takes audio: unprocessed, enhanced and marginalised.

DATA is a Kaldi data directory of English at 16 kHz. It needs transformers and whisper-normalizer.
"""

import argparse
from collections import defaultdict

import torch
from report import english_words, report
from torch import Tensor
from transformers import AutoModelForCTC, AutoProcessor

from kaldi_mf import enhance
from kaldi_mf.io.datadir import DataDir
from kaldi_mf.torch import marginal_ctc_search
from kaldi_mf.torch.marginaliser import EXPONENTS

FRAMING = {"n_fft": 400, "hop_length": 160, "window": torch.hann_window(400)}


def imputed(noisy: Tensor, enhanced: Tensor, exponent: float) -> Tensor:
    """Audio with each cell's gain raised to a power, as Marginaliser does to log-Mel."""
    before, after = (torch.stft(one, **FRAMING, return_complex=True) for one in (noisy, enhanced))
    gains = after.abs() / before.abs().clamp(min=1e-9)
    return torch.istft(before * gains**exponent, **FRAMING, length=len(noisy))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=DataDir, metavar="DATA")
    parser.add_argument("--model", default="facebook/wav2vec2-base-960h")
    parser.add_argument("--exponents", type=float, nargs="+", default=EXPONENTS)
    args = parser.parse_args()
    model = AutoModelForCTC.from_pretrained(args.model)
    processor = AutoProcessor.from_pretrained(args.model)

    def scores(samples: Tensor, rate: int) -> Tensor:
        inputs = processor(samples.numpy(), sampling_rate=rate, return_tensors="pt")
        return model(**inputs).logits[0].log_softmax(1)

    heard: dict[str, dict[str, str]] = defaultdict(dict)
    for key, audio in args.data:
        noisy = torch.tensor(audio.samples[:, 0] / 32768, dtype=torch.float32)
        enhanced = enhance(noisy, audio.rate, strength=1)
        passes = {
            f"exponent {one:g}": scores(imputed(noisy, enhanced, one), audio.rate)
            for one in args.exponents
        }
        systems = {
            "unprocessed": scores(noisy, audio.rate),
            "strength 0.5": scores(enhance(noisy, audio.rate), audio.rate),
            "strength 1": scores(enhanced, audio.rate),
            **passes,
            "mean of the frames": torch.stack([*passes.values()]).mean(0),
        }
        for name, frames in systems.items():
            heard[name][key] = processor.tokenizer.decode(frames.argmax(1))
        tokens = marginal_ctc_search([*passes.values()], processor.tokenizer.pad_token_id)
        heard["marginalised"][key] = processor.tokenizer.decode(tokens, group_tokens=False)
    report(args.data.text, heard, english_words())


if __name__ == "__main__":
    main()
