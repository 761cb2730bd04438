from pathlib import Path

import numpy as np
import pytest
from support import noisy_speech

from kaldi_mf import Extractor


@pytest.mark.parametrize(("form", "online"), [("wav", True), ("fbank", False)])
@pytest.mark.slow
def test_exported_graphs_give_the_packages_features(mf, unrounded, form, online):
    import onnxruntime

    keep = "nearest" if form == "wav" else "all"
    flags = f"--input={form}", f"--online={online}", f"--keep={keep}", "--num-mel-bins=40"
    # A recipe's conf file has options that do not concern the graph.
    Path("conf").write_text("--use-energy=false\n--num-ceps=40\n--dither=0")
    if form == "fbank":
        flags += ("--snip-edges=false",)
    log = mf(
        "export-onnx", "--config=conf", *flags, f"--mask-model={unrounded[online]}", "net.onnx"
    )
    assert "--num-ceps=40" in log
    session = onnxruntime.InferenceSession("net.onnx")
    options = {"num_mel_bins": 40, "dither": 0}
    extractor = Extractor(
        "fbank", strength=0.7, keep=keep, online=online, mask_model=unrounded[online], **options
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
