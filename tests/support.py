import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import kaldiio
import numpy as np
import pytest
import soundfile

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT / "tests" / "data"
TOY = ROOT / "egs" / "demo" / "toy"
ENV = os.environ | {
    "PATH": os.pathsep.join(
        [str(Path(sys.executable).parent), str(ROOT / "bin"), os.environ["PATH"]]
    )
}


def optional(module):
    """Imports a package of an extra. Its absence skips the tests, or in CI fails them."""
    if os.environ.get("CI") == "true":
        return importlib.import_module(module)
    return pytest.importorskip(module, reason=f"needs {module}: install the extra [test]")


def shell(command, **options):
    options = {"env": ENV, "timeout": 600, **options}
    return subprocess.run(["bash", "-c", command], capture_output=True, text=True, **options)


def toy_speech(key="m7-00"):
    return soundfile.read(TOY / "audio" / f"{key}.flac", dtype="int16")[0].astype(np.float32)


def noisy_speech(key="m7-00", snr=10):
    speech = toy_speech(key)
    noise = np.random.default_rng(len(speech)).standard_normal(len(speech))
    return (speech + noise * speech.std() / 10 ** (snr / 20)).round().astype(np.float32)


def write_wav(path, samples, rate=16000):
    soundfile.write(path, np.clip(samples, -32768, 32767).astype(np.int16), rate)
    return path


def read_ark(path):
    with open(path, "rb") as file:
        return dict(kaldiio.load_ark(file))


def write_ark(path, matrices):
    kaldiio.save_ark(str(path), {key: np.asarray(value, "f4") for key, value in matrices.items()})
    return f"ark:{path}"


def wer(log):
    return float(re.search(r"%WER ([0-9.]+)", log)[1])


def assert_same_tables(found, expected, atol=0.0):
    assert list(found) == list(expected)
    for key in expected:
        np.testing.assert_allclose(found[key], expected[key], rtol=0, atol=atol, err_msg=key)
