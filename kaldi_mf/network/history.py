"""What an online network remembers from one chunk to the next."""

from collections.abc import Sequence

import torch
from torch import Tensor


class History:
    """Layers recall their state and keep the new one, always in the same order.

    With no `earlier` states, this is the start of a recording and every state is zero.
    """

    def __init__(self, earlier: Sequence[Tensor] = ()) -> None:
        self.earlier = earlier
        self.later: list[Tensor] = []

    def recall(self, like: Tensor, steps: int) -> Tensor:
        """The next state: `like`, batch x channels x steps x patches, with that many steps."""
        if self.earlier:
            return self.earlier[len(self.later)]
        batch, channels, _, patches = like.shape
        return like.new_zeros(batch, steps, patches, channels).permute(0, 3, 1, 2)

    def keep(self, state: Tensor) -> None:
        self.later.append(state)

    def extended(self, values: Tensor, steps: int) -> Tensor:
        """`values`, after the last `steps` that came before them."""
        joined = torch.cat([self.recall(values, steps), values], dim=2)
        self.keep(joined[:, :, -steps:])
        return joined

    def delayed(self, values: Tensor, steps: int) -> Tensor:
        return self.extended(values, steps)[:, :, :-steps]
