"""How a layer reaches other steps: both ways offline, and only backwards online.

Tensors are batch x channels x steps x patches (or bands).
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn import functional

from kaldi_mf.network.history import History

MEMORY_STEPS = 100  # The time constant of running means: two seconds.
_BLOCK_STEPS = 8
_NO_WEIGHT = 1e-20


def at_least_float(values: Tensor) -> Tensor:
    """Levels and long sums need more bits than the layers do."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def without_autocast(values: Tensor) -> AbstractContextManager[Any]:
    device = values.device.type
    enabled = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if enabled else nullcontext()


class Context(Protocol):
    def window(self, values: Tensor, dilation: int, centred: bool) -> tuple[Tensor, int, Tensor]:
        """For three taps over time: their input, the padding that it needs, and the residual."""
        ...

    def mean(self, values: Tensor, weights: Tensor) -> Tensor:
        """At each step, a weighted mean over time in which distant steps fade."""
        ...

    def precise(self, values: Tensor) -> Tensor:
        """In the type for sums over bands, and for what is worked out from them."""
        ...


class WholeRecording:
    """`valid` is batch x 1 x steps x 1, and 0 where a batch is padded."""

    def __init__(self, steps: Tensor, valid: Tensor | None) -> None:
        self.valid = valid
        # Means change slowly, so they are worked out for blocks of steps.
        starts = steps[::_BLOCK_STEPS].float()
        self.fading = torch.exp((starts[:, None] - starts).abs().clamp(max=4000) / -MEMORY_STEPS)
        self.block_of_step = steps // _BLOCK_STEPS

    def precise(self, values: Tensor) -> Tensor:
        return values

    def _unpadded(self, values: Tensor) -> Tensor:
        return values if self.valid is None else values * self.valid.to(values.dtype)

    def window(self, values: Tensor, dilation: int, centred: bool) -> tuple[Tensor, int, Tensor]:
        return self._unpadded(values), dilation, values

    def _faded_sums(self, values: Tensor) -> Tensor:
        """Batch x blocks x patches x channels."""
        by_step = values.permute(0, 2, 3, 1)
        padded = functional.pad(by_step, (0, 0, 0, 0, 0, -by_step.shape[1] % _BLOCK_STEPS))
        batch, _, patches, channels = padded.shape
        blocks = at_least_float(padded.reshape(batch, -1, _BLOCK_STEPS, patches * channels).sum(2))
        with without_autocast(blocks):
            sums = self.fading.to(blocks.dtype) @ blocks
        return sums.reshape(batch, -1, patches, channels)

    def mean(self, values: Tensor, weights: Tensor) -> Tensor:
        weights = self._unpadded(weights)
        means = self._faded_sums(weights * values) / (self._faded_sums(weights) + _NO_WEIGHT)
        return means.to(values.dtype).index_select(1, self.block_of_step).permute(0, 3, 1, 2)


class SoFar:
    """A centred window cannot look ahead, so it delays its residual instead."""

    def __init__(self, steps: Tensor, history: History) -> None:
        self.history = history
        # Doubles, so that the way a recording is cut into chunks is lost in the last rounding.
        self.growth = torch.exp((steps.double() + 1) / MEMORY_STEPS)[:, None]

    def precise(self, values: Tensor) -> Tensor:
        return values.double()

    def window(self, values: Tensor, dilation: int, centred: bool) -> tuple[Tensor, int, Tensor]:
        extended = self.history.extended(values, 2 * dilation)
        return extended, 0, extended[:, :, dilation:-dilation] if centred else values

    def _faded_sums(self, values: Tensor) -> Tensor:
        grown = values.double() * self.growth
        sums = (grown.cumsum(2) + self.history.recall(grown, 1)) / self.growth
        self.history.keep(sums[:, :, -1:])
        return sums

    def mean(self, values: Tensor, weights: Tensor) -> Tensor:
        means = self._faded_sums(weights * values) / (self._faded_sums(weights) + _NO_WEIGHT)
        return means.to(values.dtype)
