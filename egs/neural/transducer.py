#!/usr/bin/env python3
"""Word error rates of a streaming icefall transducer: unprocessed, enhanced and marginalised.

MODEL holds encoder.onnx, decoder.onnx, joiner.onnx and tokens.txt, as exported for sherpa-onnx.
DATA is a Kaldi data directory of English at 16 kHz.
It needs the extra lhotse, and whisper-normalizer.
"""

import argparse
import math
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from lhotse import Fbank
from report import english_words, report
from torch import Tensor

from kaldi_mf.io.datadir import DataDir
from kaldi_mf.torch import Enhancer, Marginaliser
from kaldi_mf.torch.marginaliser import EXPONENTS

SILENCE = math.log(1e-10)


class Transducer:
    """It takes one utterance at a time."""

    def __init__(self, folder: Path) -> None:
        import onnxruntime  # After kaldi_mf, which turns its telemetry off.

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.encoder, self.decoder, self.joiner = (
            onnxruntime.InferenceSession(folder / f"{part}.onnx", options)
            for part in ("encoder", "decoder", "joiner")
        )
        self.tokens = (folder / "tokens.txt").read_text(encoding="utf-8").split()[::2]

    def encode(self, features: Tensor) -> Tensor:
        """From 1 × frames × 80 log-Mel bins to 1 × steps × dimensions."""
        sizes = self.encoder.get_modelmeta().custom_metadata_map
        window, shift = int(sizes["T"]), int(sizes["decode_chunk_len"])
        source, *ports = self.encoder.get_inputs()
        state = {
            port.name: np.zeros(
                [size if isinstance(size, int) else 1 for size in port.shape],
                np.int64 if "int64" in port.type else np.float32,
            )
            for port in ports
        }
        padded = torch.nn.functional.pad(features, (0, 0, 0, window + shift), value=SILENCE)
        steps = []
        for chunk in padded.unfold(1, window, shift).permute(1, 0, 3, 2):
            encoded, *values = self.encoder.run(None, {source.name: chunk.numpy(), **state})
            state = dict(zip(state, values, strict=True))
            steps.append(torch.from_numpy(encoded))
        return torch.cat(steps, dim=1)

    def search(self, encoded: Tensor) -> str:
        """Greedy, with at most one token a step."""
        history = [-1, 0]
        [prediction] = self.decoder.run(None, {"y": [history]})
        for step in encoded.transpose(0, 1).numpy():
            [scores] = self.joiner.run(None, {"encoder_out": step, "decoder_out": prediction})
            if self.tokens[scores.argmax()] not in ("<blk>", "<unk>"):
                history.append(int(scores.argmax()))
                [prediction] = self.decoder.run(None, {"y": [history[-2:]]})
        return "".join(self.tokens[token] for token in history[2:]).replace("▁", " ")


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("model", type=Path, metavar="MODEL")
    parser.add_argument("data", type=DataDir, metavar="DATA")
    parser.add_argument("--strengths", type=float, nargs="*", default=[0.5, 1])
    parser.add_argument("--exponents", type=float, nargs="+", default=EXPONENTS)
    args = parser.parse_args()
    model, fbank = Transducer(args.model), Fbank()
    enhancers = {f"strength {one:g}": Enhancer(strength=one) for one in [0, *args.strengths]}
    one_pass = Marginaliser(model.encode, exponents=[0.5])
    marginalised_encoder = Marginaliser(model.encode, exponents=args.exponents)

    heard: dict[str, dict[str, str]] = defaultdict(dict)
    for key, audio in args.data:
        samples = torch.tensor(audio.samples[:, 0] / 32768, dtype=torch.float32)
        features = fbank.extract(samples, audio.rate)[None]
        for name, enhancer in enhancers.items():
            heard[name][key] = model.search(model.encode(enhancer(features)))
        heard["exponent 0.5"][key] = model.search(one_pass(features))
        heard["marginalised"][key] = model.search(marginalised_encoder(features))
    report(args.data.text, heard, english_words())


if __name__ == "__main__":
    main()
