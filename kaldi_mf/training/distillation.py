"""Targets for a small network, from a large one.

Much of the clean speech cannot be known from the mixture. A teacher's estimate holds only what
can, so it is a steadier target; the truth keeps its share, or the teacher's faults would pass on.
"""

import torch
from torch import nn

from kaldi_mf.training.objective import Drawn, logits_of

_TEACHERS_SHARE = 0.5


@torch.no_grad()
def taught(teacher: nn.Module, drawn: Drawn) -> Drawn:
    """The same batch, with each log target moved towards the teacher's estimate."""
    blended = []
    for (task, batch), logits in zip(drawn, logits_of(teacher, drawn), strict=True):
        estimates = task.estimates(logits, batch)
        targets = {
            name: batch[name].lerp(value, _TEACHERS_SHARE) for name, value in estimates.items()
        }
        blended.append((task, batch | targets))
    return blended
