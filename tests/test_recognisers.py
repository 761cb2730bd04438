"""The examples in egs/recognisers, with real recognisers."""

import os
import shutil
from importlib.util import find_spec

import numpy as np
import pytest
import soundfile
from support import ROOT, optional, shell, write_wav

from kaldi_mf.io.lines import read_map


def transcripts(package, model, recordings):
    if not find_spec(package):  # Not imported here: Vosk cannot share a process with kaldifst.
        optional(package)
    script = ROOT / f"egs/recognisers/with_{package}.py"
    done = shell(f"python {script} {model} {' '.join(map(str, recordings))}")
    assert done.returncode == 0, done.stderr
    return [line.partition(" ")[2].upper() for line in done.stdout.splitlines()]


@pytest.fixture
def book(shared, tmp_path, rng):
    """A noisy recording that starts with "Chapter one"."""
    speech = soundfile.read(shared / "data/librispeech/103-1240-0000.flac", 96000, dtype="int16")[0]
    return write_wav(tmp_path / "book.wav", speech + rng.normal(0, speech.std() / 5, len(speech)))


def test_sherpa_onnx(shared, book):
    (words,) = transcripts("sherpa_onnx", shared / "data/models/zipformer", [book])
    assert words.startswith("CHAPTER ONE") and "SURPRISED" in words


def test_vosk(shared, tmp_path):
    model = tmp_path / "model"
    (model / "ivector").mkdir(parents=True)
    (model / "ivector/online_cmvn.conf").touch()
    shutil.copytree(shared / "data/models/an4-chain", model, dirs_exist_ok=True)
    corpus = shared / "data/an4/dev"
    keys, texts = zip(*list(read_map(str(corpus / "text")).items())[:5], strict=True)
    found = transcripts("vosk", model, [corpus / f"audio/{key}.flac" for key in keys])
    assert np.sum(np.array(found) == texts) >= 4


@pytest.mark.skipif("WHISPER_MODEL" not in os.environ, reason="set WHISPER_MODEL, as to tiny.en")
def test_faster_whisper(book):
    (words,) = transcripts("faster_whisper", os.environ["WHISPER_MODEL"], [book])
    assert words.startswith("CHAPTER") and "SURPRISED" in words
