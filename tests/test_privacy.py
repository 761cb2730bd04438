"""No way in leaves a trace in the home directory, or reaches for the network."""

import os
from pathlib import Path

import pytest
from support import DATA, ENV, ROOT, optional, shell

WAV = DATA / "audio/16k.wav"
# Ends a process before it can do what the test forbids.
GUARD = """
import os, sys

def watch(event, arguments):
    loads_runtime = event == "import" and arguments[0] == "onnxruntime"
    if loads_runtime:
        open("loaded", "w").close()
    if event in ("socket.connect", "socket.getaddrinfo", "socket.sendto") or (
        loads_runtime and os.environ.get("ORT_DISABLE_TELEMETRY") != "1"
    ):
        print("forbidden:", event, arguments[0], file=sys.stderr, flush=True)
        os._exit(99)

sys.addaudithook(watch)
"""
AUDIO = "import numpy; audio = numpy.arange(9000) % 999"
WAYS_IN = {
    "features": "mf-compute-mfcc-feats --nj=2 scp:wav.scp ark:out",
    "audio": f"{ROOT}/bin/mf-enhance {WAV} out.wav",
    "recipe": '"$(mf-kaldi-path | cut -d: -f1)/compute-fbank-feats" scp:wav.scp ark:out',
    "extractor": f"python -c '{AUDIO}; import kaldi_mf; kaldi_mf.Extractor().compute(audio)'",
    "stream": f"python -c '{AUDIO}; from kaldi_mf.extractor import Extractor;"
    "Extractor().stream().accept_waveform(audio)'",
    "lhotse": f"python -c '{AUDIO}; from kaldi_mf.lhotse import MfFbank;"
    "MfFbank().extract(audio / 999, 16000)'",
    "onnx": f"mf-export-onnx --mask-model={DATA}/stored/3/neural.npz --input=fbank out.onnx && "
    "python -c 'import kaldi_mf, onnxruntime'",
}
EXTRAS = {"lhotse": "lhotse", "onnx": "onnx"}


@pytest.mark.parametrize("way", WAYS_IN)
def test_an_empty_home_stays_empty(way, tmp_path, monkeypatch):
    if way in EXTRAS:
        optional(EXTRAS[way])
    monkeypatch.chdir(tmp_path)
    os.mkdir("home")
    Path("sitecustomize.py").write_text(GUARD)
    Path("wav.scp").write_text(f"a {WAV}")
    env = {name: value for name, value in ENV.items() if not name.startswith(("ORT_", "XDG_"))}
    env |= {"HOME": str(tmp_path / "home"), "PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    done = shell(WAYS_IN[way], env=env)
    assert done.returncode == 0, done.stderr
    assert Path("loaded").exists()
    assert not [path for path in Path("home").rglob("*") if path.is_file()]
