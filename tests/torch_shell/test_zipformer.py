"""A real icefall transducer: its graphs on our features, and sherpa-onnx on our audio."""

import re
import sys

import numpy as np
import pytest
import soundfile
from support import ROOT, optional, shell, write_wav

from kaldi_mf import Filter
from kaldi_mf.io.datadir import write_tables
from kaldi_mf.io.lines import read_map
from kaldi_mf.tuning.comparison import word_errors


@pytest.fixture
def data(shared, tmp_path):
    """Six sentences in hiss at 14 dB."""
    corpus = shared / "data/read/dev"
    text = dict(list(read_map(str(corpus / "text")).items())[::20])
    wavs = {}
    for key in text:
        speech = soundfile.read(corpus / f"audio/{key}.flac", dtype="int16")[0]
        hiss = np.random.default_rng(0).normal(0, speech.std() / 5, len(speech))
        wavs[key] = str(write_wav(tmp_path / f"{key}.wav", speech + hiss))
    write_tables(tmp_path, {"wav.scp": wavs, "text": text, "utt2spk": {key: key for key in text}})
    return tmp_path


def test_the_transducer_example_recognises_our_features(shared, data):
    optional("lhotse")
    optional("whisper_normalizer")
    model = shared / "data/models/zipformer"
    done = shell(f"{sys.executable} {ROOT}/egs/neural/transducer.py {model} {data} --strengths 1")
    assert done.returncode == 0, done.stderr
    wers = {name: float(wer) for name, wer in re.findall(r"\| (.+?) \| ([\d.]+) \|", done.stdout)}
    assert max(wers["strength 1"], wers["marginalised"]) < 40


def test_sherpa_onnx_recognises_a_filtered_stream(shared, data):
    model = shared / "data/models/zipformer"
    recogniser = optional("sherpa_onnx").OnlineRecognizer.from_transducer(
        tokens=str(model / "tokens.txt"),
        num_threads=1,
        **{part: str(model / f"{part}.onnx") for part in ("encoder", "decoder", "joiner")},
    )
    live, heard = Filter(16000), {}
    for key, path in read_map(str(data / "wav.scp")).items():
        samples, stream = soundfile.read(path, dtype="float32")[0], recogniser.create_stream()
        for start in range(0, len(samples), 320):
            stream.accept_waveform(16000, live.process(samples[start : start + 320]))
        stream.accept_waveform(16000, np.pad(live.flush(), (0, 12000)))
        while recogniser.is_ready(stream):
            recogniser.decode_stream(stream)
        heard[key] = recogniser.get_result(stream).split()
    text = {key: line.split() for key, line in read_map(str(data / "text")).items()}
    assert word_errors(text, heard).sum() < 0.4 * sum(map(len, text.values()))
