"""kaldiio's licence keeps some users from installing it. All but tables of matrices still works."""

import os
import shutil
from pathlib import Path

import pytest
from support import DATA, ENV, ROOT, optional, shell

AUDIO = "import numpy, kaldi_mf; audio = numpy.sin(numpy.arange(9000, dtype='f4')) / 9"
PROGRAMS = {
    "enhance": "assert kaldi_mf.enhance(audio, 16000).shape == audio.shape",
    "filter": "assert kaldi_mf.Filter(48000).process(audio).shape == audio.shape",
    "features": "assert kaldi_mf.Extractor().compute(32768 * audio).shape == (54, 13)",
    "torch": "import torch; from kaldi_mf.torch import Enhancer;"
    "assert Enhancer()(torch.randn(1, 99, 80)).isfinite().all()",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sitecustomize.py").write_text("import sys; sys.modules['kaldiio'] = None")
    os.mkdir("in")
    shutil.copy(DATA / "audio/16k.wav", "in/a.wav")
    Path("wav.scp").write_text("a in/a.wav")
    env = ENV | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    return lambda command: shell(command, env=env)


@pytest.mark.parametrize("name", PROGRAMS)
def test_python_works(run, name):
    if name == "torch":
        optional("torch")
    done = run(f'python -c "{AUDIO}; {PROGRAMS[name]}"')
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("arguments", ["in/a.wav out", "--report=r in out", "scp:wav.scp ark:out"])
def test_audio_is_enhanced(run, arguments):
    done = run(f"mf-enhance {arguments}")
    assert done.returncode == 0 and os.path.getsize("out"), done.stderr


def test_a_table_of_matrices_gets_one_line_and_loses_nothing(run):
    Path("out").write_text("earlier")
    done = run("mf-compute-mfcc-feats --print-args=false scp:wav.scp ark:out")
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "kaldiio" in done.stderr
    assert Path("out").read_text() == "earlier"
