"""The gentle gains: how deep to cut for a recogniser that knows noise."""

import torch
from torch import Tensor

from kaldi_mf.nets.context import Context

# Chosen on the dev sets.
_KEPT_AMPLITUDE = 0.25
_NEEDED_BELOW_DB = 9.0
_NEEDLESS_ABOVE_DB = 16.0

_DB_PER_NEPER = 4.343


def _snr_db(speech_share: Tensor, power: Tensor, context: Context) -> Tensor:
    """Of the seconds around each step: batch × steps × 1 × 1."""
    speech = speech_share * power
    parts = context.precise(torch.cat([speech, power - speech], dim=2))
    totals = parts.flatten(2).unflatten(2, (2, -1)).sum(3, keepdim=True).to(power.dtype) + 1e-12
    speech_mean, noise_mean = context.mean(totals, 0 * totals + 1).split(1, dim=2)
    snr = context.precise(speech_mean / (noise_mean + 1e-12))
    return _DB_PER_NEPER * torch.log(snr).to(power.dtype)


def gentle_by_rule(reverberant: Tensor, power: Tensor, context: Context) -> Tensor:
    """Log gains that spare echo, keep some of the input's amplitude, and fade out at a good SNR.

    `reverberant` is the log share of speech. All are batch × steps × 2 frames × bands.
    """
    amplitude = _KEPT_AMPLITUDE + (1 - _KEPT_AMPLITUDE) * torch.exp(reverberant / 2)
    margin = _NEEDLESS_ABOVE_DB - _snr_db(reverberant.exp(), power, context)
    need = (margin / (_NEEDLESS_ABOVE_DB - _NEEDED_BELOW_DB)).clamp(0, 1)
    return 2 * torch.log(amplitude) * need
