from dataclasses import asdict

import pytest
from support import optional

from kaldi_mf.nets.patch.architecture import ARCHITECTURES

torch = optional("torch")
precision = optional("kaldi_mf.training.precision")
PatchNetwork = optional("kaldi_mf.nets.patch.model").PatchNetwork


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("name", ARCHITECTURES)
def test_the_float32_path_gives_pytorchs_own_gradients(monkeypatch, name, online):
    monkeypatch.setattr(precision, "fastest_float", lambda: torch.float32)
    monkeypatch.setattr(precision, "_CACHED_FRAMES", 80)
    torch.manual_seed(0)
    network = PatchNetwork(online, **asdict(ARCHITECTURES[name]))
    arguments = torch.randn(3, 40, 64), torch.rand(3, 64), network.outputs
    targets = torch.randn(3, 40, 64)

    def gradients(outputs):
        loss = sum((output - targets).square().sum() for output in outputs.values())
        return torch.autograd.grad(loss, list(network.parameters()))

    fast = gradients(precision.fast_forward(network, *arguments))
    for ours, plain in zip(fast, gradients(network(*arguments)), strict=True):
        assert (ours - plain).norm() < 1e-3 * plain.norm()
