import os

# Before numpy and PyTorch are loaded: their threads would fight over the cores, here and in every
# process that a test starts.
for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{library}_NUM_THREADS"] = "1"
# Some tests import onnxruntime before kaldi_mf, which would set this.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
# Or each of those processes would compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# ruff: noqa: E402
import importlib
import logging
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from support import DATA, ROOT, TOY, noisy_speech, optional, read_ark, toy_speech, write_wav

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")

# A shell starts background jobs, such as this pytest perhaps, with SIGINT ignored. The processes
# that tests start and interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Or pytest would listen to it, and each export would spend half its time on the messages.
logging.getLogger("torch.__trace").addHandler = lambda handler: None


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: "slow" in item.keywords)


def pytest_runtest_setup(item):
    if "slow" in item.keywords and time.time() > float(os.environ.get("SLOW_TESTS_UNTIL", "inf")):
        pytest.skip("this CPU is too slow to reach it by SLOW_TESTS_UNTIL")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("needs the benchmark corpora in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def kaldi():
    if not os.environ.get("KALDI_ROOT"):
        pytest.skip("needs Kaldi: set KALDI_ROOT")
    return Path(os.environ["KALDI_ROOT"])


@pytest.fixture(scope="session")
def unrounded():
    """Files of networks.small_network with graphs in float32, offline and online."""
    return [DATA / "stored/3/neural.npz", DATA / "stored/3/neural-online.npz"]


@pytest.fixture
def hasty_training(monkeypatch):
    """Judges and calibrates on few examples."""
    optional("torch")
    monkeypatch.setattr("kaldi_mf.training.general._HELD_OUT_BATCHES", 1)
    monkeypatch.setattr("kaldi_mf.training.adaptation._JUDGED_BATCHES", 2)
    monkeypatch.setattr("kaldi_mf.training.recognisers.cepstral._SEGMENTS", 10)
    monkeypatch.setattr("kaldi_mf.training.recognisers.cepstral._CLUSTERS", 16)


@pytest.fixture
def no_graphs(monkeypatch):
    """For tests that read only a trained network's weights, since an export is slow."""
    monkeypatch.setattr(optional("kaldi_mf.nets.export"), "stored_graphs", lambda network: {})


class Tools:
    """Runs the executables in this process, in a fresh folder."""

    def __init__(self, capfd):
        self.capfd = capfd

    def status(self, name, *arguments):
        self.capfd.readouterr()
        module = importlib.import_module("kaldi_mf.cli." + name.replace("-", "_"))
        status = module.main(["--print-args=false", *map(str, arguments)])
        return status, self.capfd.readouterr().err

    def __call__(self, name, *arguments):
        status, log = self.status(name, *arguments)
        assert status == 0, log
        return log

    def matrices(self, name, *arguments):
        self(name, *arguments, "ark:result.ark")
        return read_ark("result.ark")

    def refuses(self, name, *arguments, saying):
        status, log = self.status(name, *arguments)
        errors = [line for line in log.splitlines() if not line.startswith(("WARNING", "LOG"))]
        assert status == 1 and len(errors) == 1, log
        for words in [saying] if isinstance(saying, str) else saying:
            assert words in errors[0]


@pytest.fixture
def mf(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Tools(capfd)


@pytest.fixture(scope="session")
def toy(tmp_path_factory):
    """The toy utterances as a data directory, clean and in hiss, with their log-Mel and masks."""
    from kaldi_mf.cli import compute_fbank_feats

    folder = tmp_path_factory.mktemp("toy")
    keys = sorted(path.stem for path in (TOY / "audio").iterdir())
    for name, make in {"clean": toy_speech, "wav": lambda key: noisy_speech(key, 12)}.items():
        rows = [f"{key} {write_wav(folder / f'{key}.{name}.wav', make(key))}\n" for key in keys]
        (folder / f"{name}.scp").write_text("".join(rows))
    for name in ("text", "utt2spk"):
        (folder / name).write_text((TOY / name).read_text())
    oracle = [
        "--mask=oracle",
        f"--clean=scp:{folder}/clean.scp",
        f"--write-mask=ark:{folder}/oracle.ark",
    ]
    for name, flags in {"wav": oracle, "clean": []}.items():
        tables = [f"scp:{folder}/{name}.scp", f"ark:{folder}/{name}.ark"]
        assert compute_fbank_feats.main(["--reconstruct=none", *flags, *tables]) == 0
    return folder
