"""The network's maths, and that what runs without PyTorch is what PyTorch defines."""

import json

import numpy as np
import pytest
from support import noisy_speech, optional

from kaldi_mf import Extractor, MfError
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.options import FrontOptions
from kaldi_mf.network.architecture import HALF_LIFE_STEPS, Architecture
from kaldi_mf.network.bands import BandMap
from kaldi_mf.network.names import load_network, network_path
from kaldi_mf.network.runtime import open_runtime

torch = optional("torch")
context = optional("kaldi_mf.network.context")
storing = optional("kaldi_mf.network.storing")
strengths = optional("kaldi_mf.network.strength")
MaskNetwork = optional("kaldi_mf.network.model").MaskNetwork

SMALL = Architecture("t1 s1 ( t4 mean ) mean", 4, 8, 12)
FRONT = FrontEnd(FrontOptions())
BANDS = BandMap(FRONT, coarse=False)
LOG_BANDS = BANDS.log_bands(FRONT.observe(np.tile(noisy_speech(), 2)))[:300]


def pytorch_gains(network, strength):
    inputs = torch.tensor(LOG_BANDS[None]), torch.tensor([300]), torch.tensor(BANDS.detail)
    with torch.no_grad():
        return strengths.batch_log_gains(network, *inputs, strength)[0].exp().numpy()


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("strength", [0.3, 0.5, 1])
def test_a_graph_is_the_network_that_pytorch_defines(unrounded, online, strength):
    model = load_network(str(unrounded[online]), FRONT.options, online)
    found = open_runtime(model).start(BANDS, strength)(LOG_BANDS, final=True)
    expected = pytorch_gains(storing.from_stored(model, online), strength)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("online", [False, True])
def test_the_built_in_graphs_round_their_own_weights(online):
    model = load_network("", FRONT.options, online)
    found = open_runtime(model).start(BANDS, 1.0)(LOG_BANDS, final=True)
    expected = pytorch_gains(storing.from_stored(model, online), 1.0)
    assert 0 < np.abs(np.log(found / expected)).mean() < 0.12


@pytest.mark.parametrize("online", [False, True])
def test_the_runtime_rounds_as_pytorch_does(online):
    from kaldi_mf.network.quantised import quantised

    torch.manual_seed(0)
    network = MaskNetwork(SMALL, online)
    calibration = [(torch.tensor(LOG_BANDS[None]), torch.tensor(BANDS.detail[None]))]
    model = storing.to_stored(network, FRONT.options, calibration)
    found = open_runtime(model).start(BANDS, 1.0)(LOG_BANDS, final=True)
    apart = np.abs(np.log(found / pytorch_gains(quantised(network, calibration), 1.0))).mean()
    rounding = np.abs(np.log(found / pytorch_gains(network, 1.0))).mean()
    assert apart < rounding / 5 and rounding < 0.01


def test_dead_units_are_restarted_without_changing_the_output():
    from kaldi_mf.training.revival import revive

    torch.manual_seed(0)
    network = MaskNetwork(SMALL, online=False)
    arguments = torch.tensor(LOG_BANDS[None]), torch.tensor(BANDS.detail[None])
    revive(network, *arguments)
    with torch.no_grad():
        network.layers[1].expand.bias[:3] = -1e3
    before = network(*arguments).dry
    assert revive(network, *arguments) == 3
    assert revive(network, *arguments) == 0
    torch.testing.assert_close(network(*arguments).dry, before)


@pytest.mark.parametrize("online", [False, True])
def test_another_architecture_is_stored_and_run(online):
    torch.manual_seed(0)
    network = MaskNetwork(SMALL, online)
    model = storing.to_stored(network, FRONT.options)
    found = open_runtime(model).start(BANDS, 1.0)(LOG_BANDS, final=True)
    np.testing.assert_allclose(found, pytorch_gains(network, 1.0), atol=5e-3)


@pytest.mark.parametrize("online", [False, True])
def test_numpy_runs_the_first_releases_network_as_pytorch_adapts_it(online):
    model = load_network("0.1", FRONT.options, online)
    network = storing.from_stored(model, online)
    expected = network(torch.tensor(LOG_BANDS[None]), torch.tensor(BANDS.detail[None])).dry[0]
    found = open_runtime(model).start(BANDS, 1.0)(LOG_BANDS, final=True)
    np.testing.assert_allclose(found, expected.sigmoid().detach(), atol=1e-4)


def test_training_and_running_see_the_same_online_frames():
    network = storing.exportable_network("", FRONT.options, online=True)
    logits = network(torch.tensor(LOG_BANDS[None]), torch.tensor(BANDS.detail[None])).dry[0]
    expected = torch.sigmoid(strengths.SHARPNESS * logits).detach()
    np.testing.assert_allclose(pytorch_gains(network, 1.0), expected, atol=1e-4)


@pytest.mark.parametrize("online", [False, True])
def test_running_means_are_the_obvious_sums(rng, online):
    from kaldi_mf.network.history import History

    values, weights = rng.normal(size=(2, 45, 3, 4)), rng.random((2, 45, 3, 4))
    steps = np.arange(45)
    if online:
        lags = steps[:, None] - steps
        fading = 0.5 ** (lags / HALF_LIFE_STEPS) * (lags >= 0)
        reach = context.SoFar(torch.arange(45), History())
    else:
        fading = 0.5 ** (8 * np.abs(steps[:, None] // 8 - steps // 8) / HALF_LIFE_STEPS)
        reach = context.WholeRecording(torch.arange(45), None)
    found = reach.mean(torch.tensor(values), torch.tensor(weights))
    total, weight = (np.einsum("st,btpc->bspc", fading, x) for x in (weights * values, weights))
    np.testing.assert_allclose(found, total / weight, atol=1e-6)


def test_a_damaged_network_is_named(tmp_path):
    arrays = dict(np.load(network_path("", online=False)))
    damages = {
        "graph": arrays | {"full_graph": arrays["full_graph"][:999]},
        "shape": arrays | {"output.bias": np.zeros(3)},
        "nan": arrays | {"output.bias": arrays["output.bias"] * np.nan},
        "missing": {name: array for name, array in arrays.items() if name != "position"},
    }
    for name, members in damages.items():
        np.savez(tmp_path / name, **members)
        with pytest.raises(MfError, match=f"{name}.npz is damaged"):
            if name == "graph":
                Extractor(mask_model=tmp_path / "graph.npz").compute(noisy_speech())
            else:
                storing.exportable_network(f"{tmp_path}/{name}.npz", FRONT.options, online=False)
    header = json.loads(str(arrays["header"]))
    header["architecture"]["width"] = 10**6
    np.savez(tmp_path / "huge", **arrays | {"header": np.array(json.dumps(header))})
    with pytest.raises(MfError, match="damaged"):
        storing.exportable_network(str(tmp_path / "huge.npz"), FRONT.options, online=False)


@pytest.mark.parametrize("form", ["wav", "fbank"])
@pytest.mark.parametrize("online", [False, True])
def test_exported_graphs_give_the_packages_features(mf, unrounded, form, online):
    import onnxruntime

    mf("export-onnx", f"--input={form}", f"--online={online}", "--num-mel-bins=40", "net.onnx")
    session = onnxruntime.InferenceSession("net.onnx")
    options = {"num_mel_bins": 40, "dither": 0}
    extractor = Extractor(
        "fbank", strength=0.7, online=online, mask_model=unrounded[online], **options
    )
    audio = noisy_speech()[: 240 + 160 * (100 if online else 101)]
    log_mel = Extractor("fbank", reconstruct="none", **options).compute(audio)
    expected = extractor.compute(audio) if form == "wav" else extractor.reconstruct(log_mel)

    def piece(start, stop):
        if form == "wav":
            return {"samples": audio[160 * start : 160 * stop + 240]}
        return {"log_mel": log_mel[start:stop]}

    types = {"tensor(float)": "f4", "tensor(double)": "f8"}
    state = {port.name: np.zeros(port.shape, types[port.type]) for port in session.get_inputs()[2:]}
    parts = []
    for start, stop in [(0, 2), (2, 40), (40, 100)] if online else [(0, 101)]:
        inputs = piece(start, stop) | state | {"strength": np.float32([0.7])}
        enhanced, mask, *later = session.run(None, inputs)
        assert mask.shape == enhanced.shape == (stop - start, 40)
        state = dict(zip(state, later, strict=True))
        parts.append(enhanced)
    found = np.vstack(parts)[4 * online :]
    np.testing.assert_allclose(found, expected[: len(found)], atol=0.01)
