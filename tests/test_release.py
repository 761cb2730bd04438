"""The two promises: programs written for a release still run, and files give what they gave.

Release 0.1.0 (commit 76fcb64) wrote data/release, and release 0.2.0 (commit b3e8a19) wrote
data/release-0.2, by running these same cases.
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
RELEASE_0_2 = DATA / "release-0.2"  # It shares the inputs of the first.
FOLDERS = {"0.1": RELEASE, "0.2": RELEASE_0_2}
FLAGS = {name: json.loads((path / "flags.json").read_text()) for name, path in FOLDERS.items()}
PYTHON = {name: json.loads((path / "python.json").read_text()) for name, path in FOLDERS.items()}
NETWORK = {"mask_model": RELEASE_NETWORK}
STRIDE = 4  # Every fourth frame is stored, to keep the file small.


def commands(folder):
    lines = (folder / "commands.txt").read_text().splitlines()
    return dict(line.split(maxsplit=1) for line in lines if line and not line.startswith("#"))


def each(releases, group):
    return [(release, name) for release, groups in releases.items() for name in groups[group]]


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


@pytest.mark.parametrize("name", commands(RELEASE))
def test_executables_write_what_they_wrote(mf, inputs, name):
    network = f"--mask-model={RELEASE_NETWORK}"
    mf(*commands(RELEASE)[name].replace("NETWORK", network).split())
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


@pytest.mark.parametrize(("release", "tool"), each(FLAGS, "executables"))
def test_released_flags_are_still_taken(mf, release, tool):
    """With no arguments a tool stops at the same complaint, unless a flag stops it first."""
    groups = FLAGS[release]
    flags = [flag for group in groups["executables"][tool] for flag in groups[group].split()]
    complaint = mf.status(tool)
    assert mf.status(tool, "--no-such-flag=1") != complaint
    assert mf.status(tool, *flags) == complaint


@pytest.mark.parametrize(("release", "step"), each(FLAGS, "steps"))
def test_released_steps_keep_their_options(release, step):
    """Kaldi's parse_options.sh takes the options for which a variable is set."""
    script = (ROOT / "kaldi_mf/recipe" / step).read_text()
    released = FLAGS[release]["steps"][step].split()
    assert set(released) <= set(re.findall(r"^(\w+)=", script, re.MULTILINE))


def test_released_executables_are_still_installed():
    scripts = (ROOT / "pyproject.toml").read_text()
    for tool in [*FLAGS["0.2"]["executables"], "kaldi-path", "lhotse"]:
        assert f"\nmf-{tool} = " in scripts
        assert (ROOT / f"bin/mf-{tool}").exists()


@pytest.mark.parametrize("release", PYTHON)
def test_released_keywords_are_still_taken(release):
    assert Extractor("mfcc", **PYTHON[release]["keywords"]).dim == 13
    assert issubclass(MfError, ValueError)


@pytest.mark.parametrize(("release", "name"), each(PYTHON, "signatures"))
def test_released_signatures_still_bind(release, name):
    module, _, path = name.partition(":")
    found = importlib.import_module(module) if module == "kaldi_mf" else optional(module)
    for attribute in path.split("."):
        found = getattr(found, attribute)
    signature, released = inspect.signature(found), PYTHON[release]["signatures"][name]

    positional = released["positional"]
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional)
    signature.bind(**dict.fromkeys(positional + released["keywords"]))
    signature.bind(*[name for name in positional if name not in released["defaults"]])
    for parameter, default in released["defaults"].items():
        assert repr(signature.parameters[parameter].default) == default, parameter


def assert_as_in_0_2(name, found):
    """The networks round to 8 bits, and CPUs do that differently. So the mean is compared."""
    with np.load(RELEASE_0_2 / "expected.npz") as stored:
        expected = stored[name].astype(np.float32)
    found = np.asarray(found)[:: STRIDE * (10 if found.ndim == 1 else 1)]
    assert found.shape == expected.shape
    tolerances = {"audio": 0.005 * expected.std(), "mask": 0.003, "features": 0.025}
    assert np.abs(found - expected).mean() < tolerances[name.split("/")[0]], name


@pytest.mark.parametrize("name", commands(RELEASE_0_2))
def test_executables_write_what_0_2_wrote(mf, inputs, name):
    mf(*commands(RELEASE_0_2)[name].split())
    is_audio = name.startswith("audio/")
    found = soundfile.read("out.wav", dtype="int16")[0] if is_audio else read_ark("out")["utt"]
    assert_as_in_0_2(name, found)


@pytest.mark.parametrize("network", ["0.1", "0.2", "fast-0.2"])
def test_the_extractor_and_its_streams_return_what_0_2_returned(network):
    extractor = Extractor("fbank", mask_model=network, strength=0.7)
    assert_as_in_0_2(f"features/python/{network}", extractor.compute(samples()))
    assert_as_in_0_2(f"audio/python/{network}", extractor.enhance(samples()))
    assert_as_in_0_2(f"audio/python-8k/{network}", extractor.enhance(samples("narrow"), 8000))
    stream = extractor.stream(audio=True)
    for chunk in np.array_split(samples(), 7):
        stream.accept_waveform(chunk, 16000)
    stream.input_finished()
    assert_as_in_0_2(f"features/stream/{network}", stream.take()[0])
    assert_as_in_0_2(f"audio/stream/{network}", stream.take_audio())


@pytest.mark.parametrize("name", ["fbank", "mfcc", "online"])
def test_lhotse_configs_of_0_2_give_what_they_gave(name):
    lhotse = optional("lhotse")
    optional("kaldi_mf.lhotse")
    extractor = lhotse.FeatureExtractor.from_yaml(RELEASE_0_2 / f"lhotse-{name}.yml")
    audio = samples().astype(np.float32) / 32768
    assert_as_in_0_2(f"mask/lhotse/{name}", extractor.extract_mask(audio, 16000))
    # The lifter makes a cepstrum's error up to 12 times larger.
    scale = 12 if name == "mfcc" else 1
    assert_as_in_0_2(f"features/lhotse/{name}", extractor.extract(audio, 16000) / scale)


@pytest.mark.parametrize("name", ["recordings", "cuts"])
def test_enhanced_manifests_of_0_2_give_what_they_gave(inputs, name):
    lhotse = optional("lhotse")
    optional("kaldi_mf.lhotse")
    (item,) = lhotse.load_manifest(RELEASE_0_2 / f"{name}.jsonl")
    assert_as_in_0_2(f"audio/lhotse/{name}", 32768 * item.load_audio()[0])


def test_a_mask_that_0_2_attached_is_read_and_dropped_when_stale(inputs):
    lhotse = optional("lhotse")
    optional("kaldi_mf.lhotse")
    shutil.copytree(RELEASE_0_2 / "masks", "masks")
    (cut,) = lhotse.load_manifest(RELEASE_0_2 / "masked.jsonl")
    assert_as_in_0_2("mask/lhotse/attached", cut.load_mask())
    with pytest.warns(UserWarning, match="mask is dropped"):
        assert not cut.perturb_speed(1.1).has_custom("mask")


@pytest.mark.parametrize("online", ["false", "true"])
@pytest.mark.slow
def test_exported_graphs_keep_the_inputs_and_outputs_of_0_2(mf, online):
    optional("onnx")
    import onnxruntime

    mf("export-onnx", "--mask-model=0.2", "--input=fbank", f"--online={online}", "graph.onnx")
    session = onnxruntime.InferenceSession("graph.onnx")
    feed = {"log_mel": read_ark(RELEASE / "fbank.ark")["utt"], "strength": np.float32([0.7])}
    for state in session.get_inputs()[2:]:
        assert state.name.startswith("state_")
        feed[state.name] = np.zeros(state.shape, "f8" if "double" in state.type else "f4")
    enhanced, mask = session.run(["enhanced", "mask"], feed)
    late = 4 * (online == "true")
    assert_as_in_0_2(f"features/onnx/{online}", enhanced[late:])
    assert_as_in_0_2(f"mask/onnx/{online}", mask[late:])
