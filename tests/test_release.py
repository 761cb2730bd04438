"""The two promises: programs written for release 0.1 still run, and files give what they gave.

Release 0.1.0 (commit 76fcb64) wrote all of data/release by running these same cases.
"""

import importlib
import inspect
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import DATA, ROOT, TOY, optional, read_ark

from kaldi_mf import Extractor, MfError

# The --mask-model that selects the release's network.
RELEASE_NETWORK = "0.1"

RELEASE = DATA / "release"
COMMANDS = dict(
    line.split(maxsplit=1)
    for line in (RELEASE / "commands.txt").read_text().splitlines()
    if line and not line.startswith("#")
)
FLAGS = json.loads((RELEASE / "flags.json").read_text())
PYTHON = json.loads((RELEASE / "python.json").read_text())
NETWORK = {"mask_model": RELEASE_NETWORK}
STRIDE = 4  # Every fourth frame is stored, to keep the file small.


@pytest.fixture
def inputs(mf, tmp_path):
    shutil.copytree(RELEASE, tmp_path, dirs_exist_ok=True)
    shutil.copytree(DATA / "stored/1", "stored")
    shutil.copytree(TOY, "toy", ignore=shutil.ignore_patterns("audio"))


def assert_as_released(name, found):
    with np.load(RELEASE / "expected.npz") as stored:
        expected = stored[name]
    assert found.dtype == np.float32
    tolerance = 0.002 if "mask" in name.split("/") else 0.01
    np.testing.assert_allclose(found[::STRIDE], expected, rtol=1e-4, atol=tolerance, err_msg=name)


def samples(name="noisy"):
    return soundfile.read(RELEASE / f"{name}.wav", dtype="int16")[0]


@pytest.mark.parametrize("name", COMMANDS)
def test_executables_write_what_they_wrote(mf, inputs, name):
    network = f"--mask-model={RELEASE_NETWORK}"
    mf(*COMMANDS[name].replace("NETWORK", network).split())
    assert_as_released(name, read_ark("out")["utt"])


def test_the_decoder_writes_the_words_that_it_wrote(mf, inputs):
    mf("decode", "toy", "ark:mfcc.ark", "ark,t:words")
    assert Path("words").read_text() == Path("words.txt").read_text()


@pytest.mark.parametrize("kind", ["mfcc", "fbank", "ff", "ff+fbank"])
def test_the_extractor_returns_what_it_returned(kind):
    extractor = Extractor(kind, **NETWORK)
    features, mask = extractor.compute_with_mask(samples())
    assert extractor.dim == features.shape[1]
    assert_as_released(f"python/{kind}", features)
    assert_as_released(f"python/{kind}", extractor.compute(samples(), 16000))
    assert_as_released("python/mask", mask)


def test_the_extractor_on_stored_log_mel():
    extractor = Extractor("fbank", **NETWORK)
    log_mel = read_ark(RELEASE / "fbank.ark")["utt"]
    binary = read_ark(RELEASE / "binary.ark")["utt"]
    assert_as_released("python/log-mel/mask", extractor.mask_from_log_mel(log_mel))
    assert_as_released("python/log-mel/estimated", extractor.reconstruct(log_mel))
    assert_as_released("python/log-mel/given", extractor.reconstruct(log_mel, binary))


def test_the_extractor_with_the_parts_of_the_mixture():
    extractor = Extractor(mask="oracle")
    assert_as_released("python/oracle", extractor.compute(samples(), clean=samples("clean")))


@pytest.mark.parametrize("mask", ["neural", "chi2"])
def test_a_stream_returns_what_it_returned(mask):
    stream = Extractor(mask=mask, **(NETWORK if mask == "neural" else {})).stream()
    taken = []
    for chunk in np.array_split(samples(), 7):
        stream.accept_waveform(chunk)
        taken.append(stream.take())
    stream.input_finished()
    taken.append(stream.take())
    assert_as_released(f"stream/{mask}/features", np.vstack([part[0] for part in taken]))
    assert_as_released(f"stream/{mask}/mask", np.vstack([part[1] for part in taken]))


@pytest.mark.parametrize("name", ["fbank", "mfcc", "chi2"])
def test_stored_lhotse_configs_give_what_they_gave(name):
    lhotse = optional("lhotse")
    optional("kaldi_mf.lhotse")
    extractor = lhotse.FeatureExtractor.from_yaml(RELEASE / f"lhotse-{name}.yml")
    audio = samples().astype(np.float32) / 32768
    assert_as_released(f"lhotse/{name}/features", extractor.extract(audio, 16000))
    assert_as_released(f"lhotse/{name}/mask", extractor.extract_mask(audio, 16000))


@pytest.mark.parametrize("tool", FLAGS["executables"])
def test_released_flags_are_still_taken(mf, tool):
    """With no arguments a tool stops at the same complaint, unless a flag stops it first."""
    flags = [flag for group in FLAGS["executables"][tool] for flag in FLAGS[group].split()]
    complaint = mf.status(tool)
    assert mf.status(tool, "--no-such-flag=1") != complaint
    assert mf.status(tool, *flags) == complaint


@pytest.mark.parametrize("step", FLAGS["steps"])
def test_released_steps_keep_their_options(step):
    """Kaldi's parse_options.sh takes the options for which a variable is set."""
    script = (ROOT / "kaldi_mf/recipe" / step).read_text()
    assert set(FLAGS["steps"][step].split()) <= set(re.findall(r"^(\w+)=", script, re.MULTILINE))


def test_released_executables_are_still_installed():
    scripts = (ROOT / "pyproject.toml").read_text()
    for tool in [*FLAGS["executables"], "kaldi-path", "lhotse"]:
        assert f"\nmf-{tool} = " in scripts
        assert (ROOT / f"bin/mf-{tool}").exists()


def test_released_keywords_are_still_taken():
    assert Extractor("mfcc", **PYTHON["keywords"]).dim == 13
    assert issubclass(MfError, ValueError)


@pytest.mark.parametrize("name", PYTHON["signatures"])
def test_released_signatures_still_bind(name):
    module, _, path = name.partition(":")
    found = optional(module) if "lhotse" in module else importlib.import_module(module)
    for attribute in path.split("."):
        found = getattr(found, attribute)
    signature, released = inspect.signature(found), PYTHON["signatures"][name]

    positional = released["positional"]
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional)
    signature.bind(**dict.fromkeys(positional + released["keywords"]))
    signature.bind(*[name for name in positional if name not in released["defaults"]])
    for parameter, default in released["defaults"].items():
        assert repr(signature.parameters[parameter].default) == default, parameter
