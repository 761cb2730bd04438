#!/usr/bin/env python3
"""Transcribe a Kaldi data directory with Whisper, through either of two ways in.

    pip install faster-whisper ".[torch]"
    egs/whisper/run.py --way=audio tiny.en data/test       # no PyTorch; serves any Whisper program
    egs/whisper/run.py --way=features tiny.en data/test    # on the batch, and differentiable
    mf-tune data/dev 'egs/whisper/run.py --way=none tiny.en "$1"'

MODEL is faster-whisper's: a name or a folder. wav.scp lists 16 kHz mono files of up to 30 s.
"""

import argparse
from pathlib import Path

import numpy as np
import soundfile
from faster_whisper import WhisperModel
from faster_whisper.audio import pad_or_trim
from faster_whisper.tokenizer import Tokenizer

from kaldi_mf import Extractor


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--way", choices=("audio", "features", "none"), default="audio")
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("data", type=Path)
    args = parser.parse_args()

    whisper = WhisperModel(args.model, device="cpu", compute_type="int8")
    tokenizer = Tokenizer(whisper.hf_tokenizer, whisper.model.is_multilingual, "transcribe", "en")
    prompt = whisper.get_prompt(tokenizer, [], without_timestamps=True)
    extractor = Extractor(strength=0.5)
    if args.way == "features":
        import torch

        from kaldi_mf.torch import Enhancer

        enhancer = Enhancer("whisper", num_mel_bins=whisper.model.n_mels)

    for line in (args.data / "wav.scp").read_text().splitlines():
        key, path = line.split(maxsplit=1)
        samples, rate = soundfile.read(path, dtype="float32")
        if rate != 16000 or samples.ndim > 1 or len(samples) > 30 * rate:
            raise SystemExit(f"{path} is not 16 kHz mono of up to 30 s")
        if args.way == "audio":
            samples = extractor.enhance(samples * 32768) / 32768
        features = whisper.feature_extractor(np.pad(samples, (0, 30 * rate - len(samples))))
        if args.way == "features":
            frames = torch.tensor([len(samples) // 160])
            features = enhancer(torch.from_numpy(features)[None], frames)[0].numpy()
        encoded = whisper.encode(pad_or_trim(features))
        (result,) = whisper.model.generate(encoded, [prompt], beam_size=1)
        print(key, tokenizer.decode(result.sequences_ids[0]).strip(), flush=True)


if __name__ == "__main__":
    main()
