"""How a layer reaches other steps: both ways offline, and only backwards online.

Tensors have four axes, of which the first two are the batch and the steps.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn import functional

from kaldi_mf.network.architecture import HALF_LIFE_STEPS, MOST_ONLINE_STEPS
from kaldi_mf.network.history import History

_DECAY = math.log(2) / HALF_LIFE_STEPS
_BLOCK_STEPS = 8
_NO_WEIGHT = 1e-20


def at_least_float(values: Tensor) -> Tensor:
    """Levels and long sums need more bits than the layers do."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def without_autocast(values: Tensor) -> AbstractContextManager[Any]:
    """Within this, products on the device of `values` keep their precision."""
    device = values.device.type
    enabled = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if enabled else nullcontext()


class Context(Protocol):
    """All that differs between the offline and the online network."""

    def window(self, values: Tensor, dilation: int) -> tuple[Tensor, int]:
        """For three taps over time: their input, and the padding that it needs at each end."""

    def delayed(self, values: Tensor, steps: int) -> Tensor:
        """`values`, in step with what has looked that far ahead."""

    def mean(self, values: Tensor, weights: Tensor) -> Tensor:
        """At each step, a weighted mean over time in which distant steps fade.

        The weights are positive, and have the shape of the values.
        """

    def precise(self, values: Tensor) -> Tensor:
        """In the type for sums over bands, and for what is worked out from them."""


class WholeRecording:
    """The offline context. `valid` is batch × steps × 1 × 1, and 0 where a batch is padded."""

    def __init__(self, steps: Tensor, valid: Tensor | None) -> None:
        self.valid = valid
        # Means change slowly, so they are worked out for blocks of steps.
        starts = steps[::_BLOCK_STEPS].float()
        self.fading = torch.exp(-_DECAY * (starts[:, None] - starts).abs().clamp(max=4000))
        self.block_of_step = steps // _BLOCK_STEPS

    def precise(self, values: Tensor) -> Tensor:
        """Float32 will do, since there is one chunk."""
        return values

    def _unpadded(self, values: Tensor) -> Tensor:
        return values if self.valid is None else values * self.valid.to(values.dtype)

    def window(self, values: Tensor, dilation: int) -> tuple[Tensor, int]:
        """Zeros lie beyond each recording's ends."""
        return self._unpadded(values), dilation

    def delayed(self, values: Tensor, steps: int) -> Tensor:
        """Nothing is late offline."""
        return values

    def _faded_sums(self, values: Tensor) -> Tensor:
        """With blocks in place of steps."""
        batch, steps, rows, columns = values.shape
        padded = functional.pad(values, (0, 0, 0, 0, 0, -steps % _BLOCK_STEPS))
        blocks = at_least_float(padded.reshape(batch, -1, _BLOCK_STEPS, rows * columns).sum(2))
        with without_autocast(blocks):
            sums = self.fading.to(blocks.dtype) @ blocks
        return sums.reshape(batch, -1, rows, columns)

    def mean(self, values: Tensor, weights: Tensor) -> Tensor:
        """Over both past and future."""
        weights = self._unpadded(weights)
        means = self._faded_sums(weights * values) / (self._faded_sums(weights) + _NO_WEIGHT)
        return means.to(values.dtype).index_select(1, self.block_of_step)


class SoFar:
    """The online context.

    In a mean, earlier steps do not fade: later ones grow, so that it is a ratio of plain running
    sums. After each chunk those are scaled back by a power of two. That rounds nothing, so the
    result is the same to the last bit however a recording is cut.
    """

    def __init__(self, steps: Tensor, history: History) -> None:
        self.history = history
        counts = steps.double().reshape(1, -1, 1, 1) + 1
        clock = counts + history.recall(counts, 1)
        half_lives = torch.floor(clock[:, -1:] / HALF_LIFE_STEPS)
        history.keep(clock[:, -1:] - HALF_LIFE_STEPS * half_lives)
        sum_type = torch.float32 if len(steps) <= MOST_ONLINE_STEPS else torch.float64
        self.growth = torch.exp(_DECAY * clock).to(sum_type)
        self.shrinkage = torch.exp(-math.log(2) * half_lives).to(sum_type)

    def precise(self, values: Tensor) -> Tensor:
        """In float64."""
        return values.double()  # The order of a float32 sum would depend on the chunk's size.

    def window(self, values: Tensor, dilation: int) -> tuple[Tensor, int]:
        """The steps before the chunk come from the state."""
        return self.history.extended(values, 2 * dilation), 0

    def delayed(self, values: Tensor, steps: int) -> Tensor:
        """The steps before the chunk come from the state."""
        return self.history.delayed(values, steps)

    def mean(self, values: Tensor, weights: Tensor) -> Tensor:
        """Over the past alone."""
        grown = weights * self.growth
        terms = torch.cat([grown * values, grown], dim=2)
        sums = torch.cat([self.history.recall(terms, 1), terms], dim=1).cumsum(1)
        self.history.keep(sums[:, -1:] * self.shrinkage)
        total, weight = sums[:, 1:].split(int(values.shape[2]), dim=2)
        return (total / weight).to(values.dtype)
