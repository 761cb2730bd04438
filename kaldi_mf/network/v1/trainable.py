"""The mask network in PyTorch. layers.py runs the same weights in numpy."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from kaldi_mf.arrays import Array
from kaldi_mf.network.bands import BANDS
from kaldi_mf.network.model import Logits
from kaldi_mf.network.v1.inputs import NetworkInput
from kaldi_mf.network.v1.layers import (
    NORM_EPSILON,
    POOL_BEFORE,
    POOL_STEPS,
    Weights,
    block_reach,
    count_blocks,
)


def made_causal(weights: Weights) -> dict[str, Array]:
    """A start for the online form: taps that looked ahead now look furthest back."""
    moved = dict(weights)
    for index in range(count_blocks(weights)):
        if not block_reach(index, online=True)[1]:
            moved[f"taps{index}"] = np.roll(weights[f"taps{index}"], 1, axis=0)
    return moved


def _normalised(rows: Tensor) -> Tensor:
    return rows * torch.rsqrt(rows.square().mean(-1, keepdim=True) + NORM_EPSILON)


class V1Network(torch.nn.Module):
    """A network of release 0.1, in the form that mf-adapt trains."""

    def __init__(self, weights: Weights, online: bool) -> None:
        super().__init__()
        self.online = online
        self.blocks = count_blocks(weights)
        self.weights = torch.nn.ParameterDict(
            {name: torch.nn.Parameter(torch.tensor(array)) for name, array in weights.items()}
        )

    def arrays(self) -> dict[str, Array]:
        """The members of its model file."""
        return {name: weight.detach().numpy().copy() for name, weight in self.weights.items()}

    def _pooling(self, steps: int) -> Tensor:
        lag = torch.arange(steps)[:, None] - torch.arange(steps)
        lag = lag + (0 if self.online else POOL_STEPS // 2)
        inside = ((lag >= 0) & (lag < POOL_STEPS)).float()
        return inside / inside.sum(1, keepdim=True)

    def sharpen(self, factor: float) -> None:
        """Scales the logits."""
        for name in ("out", "out_bias"):
            self.weights[name].data *= factor

    def forward(self, log_bands: Tensor, detail: Tensor) -> Logits:
        """As MaskNetwork's. It has one mask, which the gentle loss must not pull at."""
        seen = [
            NetworkInput(resolved.numpy(), self.online)(example.numpy())
            for example, resolved in zip(log_bands, detail, strict=True)
        ]
        inputs, snr = (torch.from_numpy(np.stack(part)) for part in zip(*seen, strict=True))
        logits = self._logits(inputs, snr).float()
        return Logits(logits, logits.detach())

    def _logits(self, inputs: Tensor, snr: Tensor) -> Tensor:
        weights = self.weights
        steps = inputs.shape[1]
        rows = inputs @ weights["in"] + weights["in_bias"]
        for index in range(self.blocks):
            if index in POOL_BEFORE:
                summary = torch.relu(_normalised(rows) @ weights[f"gather{index}"])
                rows = rows + self._pooling(steps) @ summary @ weights[f"scatter{index}"]
            dilation, ahead = block_reach(index, self.online)
            context = functional.pad(_normalised(rows), (0, 0, 2 * dilation - ahead, ahead))
            taps = weights[f"taps{index}"]
            mixed = sum(context[:, n * dilation : n * dilation + steps] * taps[n] for n in range(3))
            gate, value = (mixed @ weights[f"up{index}"] + weights[f"up_bias{index}"]).chunk(2, -1)
            rows = rows + (torch.relu(gate) * value) @ weights[f"down{index}"]
        out = (_normalised(rows) @ weights["out"] + weights["out_bias"]).unflatten(-1, (3, BANDS))
        return (out[:, :, :2] + out[:, :, 2:] * snr).flatten(1, 2)
