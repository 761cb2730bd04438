"""What the network sees: log power, relative to the speech level and to the noise floor.

The recording's gain cancels out of all of it, but for the start of a stream.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kaldi_mf.network.context import Context

PLANES = 8

_LEVEL_BANDS = 46  # Below 4 kHz, so that the level is the same at every sample rate.
# In nepers of power under the level.
_DEPTH = 17.0  # Digital silence is no deeper than this.
_MUTED = 8.5  # A step this quiet says nothing about the noise.
# Until it has heard speech, a stream cannot tell a quiet room from loud noise but by the level.
# This is that of speech at -26 dBFS.
_USUAL_LEVEL = 13.0
_QUIET_LEVEL = 11.0  # That of speech at -35 dBFS, beside which the hiss of a muted line is faint.


class Inputs(NamedTuple):
    planes: Tensor  # batch x PLANES x steps x bands
    snr: Tensor  # batch x 2 frames x steps x bands, in nepers over the noise floor
    power: Tensor  # The same shape, relative to the level.


def network_inputs(pairs: Tensor, detail: Tensor, context: Context, online: bool) -> Inputs:
    """`pairs` is log power, batch x 2 frames x steps x bands; `detail` is batch x 1 x 1 x bands.

    `detail` is 1 in a band that is fully resolved, less in one that is interpolated from wider
    channels, and 0 in one that the input lacks.
    """
    present = (detail > 0).to(pairs.dtype)
    smooth = pairs.mean(1, keepdim=True)
    low_bands = (smooth.clamp(max=70).exp() * present)[..., :_LEVEL_BANDS]
    loudness = torch.log(context.precise(low_bands).mean(3, keepdim=True) + 1e-20)
    # Weighted by amplitude, the mean follows the speech and ignores pauses of any depth.
    level = context.mean(loudness, torch.exp(loudness / 2)).to(pairs.dtype)
    loudness = loudness.to(pairs.dtype)
    relative = (pairs - level).clamp(-_DEPTH, 8)

    speech_level = level.clamp(min=_QUIET_LEVEL) if online else level
    audible = torch.sigmoid(4 * (loudness - speech_level + _MUTED)) + 1e-4
    smooth = torch.maximum(smooth, level - _DEPTH)
    average = context.mean(smooth, audible)
    floor = context.mean(smooth, audible * (torch.sigmoid(2 * (average - smooth)) + 1e-3))
    snr = (relative + level - floor).clamp(-8, 12)

    gain = (level - _USUAL_LEVEL).clamp(-14, 8) / 4 if online else torch.zeros_like(level)
    planes = [
        relative / 3 + 1.3,
        3 * torch.tanh(snr / 6) - 0.5,
        (average - floor) / 1.5 - 0.7,
        ((loudness - level).clamp(min=-_DEPTH) / 3 + 1).expand_as(floor),
        gain.expand_as(floor),
        detail.expand_as(floor),
    ]
    return Inputs(torch.cat(planes, 1) * present, snr * present, relative.exp() * present)
