"""From the network's two masks to the gain that a strength asks for."""

import torch
from torch import Tensor

from kaldi_mf.network.architecture import FRAMES_PER_STEP, GENTLE, LOOKAHEAD_FRAMES, LOOKAHEAD_STEPS
from kaldi_mf.network.bands import BANDS
from kaldi_mf.network.context import Context, SoFar, WholeRecording
from kaldi_mf.network.history import History
from kaldi_mf.network.model import Logits, MaskNetwork, to_frames, to_pairs

# Chosen on the dev sets.
SHARPNESS = 1.1  # Regression hedges, and leaves pauses louder than a recogniser expects.
_KEPT_AMPLITUDE = 0.25
_NEEDED_BELOW_DB = 9.0
_NEEDLESS_ABOVE_DB = 16.0

_DB_PER_NEPER = 4.343
_LOWEST_LOG_GAIN = -30.0


def _sigmoid(logits: Tensor) -> Tensor:
    """ONNX Runtime's own is an approximation, too coarse for the log of a deep cut."""
    return 1 / (1 + torch.exp(-logits.clamp(min=_LOWEST_LOG_GAIN)))


def _need(speech_share: Tensor, power: Tensor, context: Context) -> Tensor:
    """1 at steps whose surrounding seconds are noisy, falling to 0 where they are good enough."""
    speech = speech_share * power
    parts = context.precise(torch.cat([speech, power - speech], dim=2))
    totals = parts.reshape(parts.shape[0], -1, 2, FRAMES_PER_STEP * BANDS).sum(3, keepdim=True)
    totals = totals.to(power.dtype) + 1e-12
    speech_mean, noise_mean = context.mean(totals, 0 * totals + 1).split(1, dim=2)
    snr = context.precise(speech_mean / (noise_mean + 1e-12))
    snr_db = _DB_PER_NEPER * torch.log(snr).to(power.dtype)
    return ((_NEEDLESS_ABOVE_DB - snr_db) / (_NEEDLESS_ABOVE_DB - _NEEDED_BELOW_DB)).clamp(0, 1)


def full_gains(logits: Logits) -> Tensor:
    """The gain on power at strength 1, shaped as the logits."""
    return _sigmoid(SHARPNESS * logits.dry)


def log_gains(logits: Logits, power: Tensor, strength: Tensor, context: Context) -> Tensor:
    """The log of the gain on power. All but `strength` are batch × steps × 2 frames × bands.

    It runs in a straight line from nothing at 0 to the gentle gain at GENTLE, and from there to
    the full one at 1. The gentle gain spares echo, and keeps some of the input's amplitude.
    """
    full = torch.log(full_gains(logits))
    power = context.delayed(power, LOOKAHEAD_STEPS)
    speech_share = _sigmoid(logits.reverberant)
    amplitude = _KEPT_AMPLITUDE + (1 - _KEPT_AMPLITUDE) * torch.sqrt(speech_share)
    gentle = 2 * torch.log(amplitude) * _need(speech_share, power, context)
    full_weight = ((strength - GENTLE) / (1 - GENTLE)).clamp(min=0)
    gentle_weight = (strength / GENTLE).clamp(max=1) - full_weight
    return (gentle_weight * gentle + full_weight * full).clamp(max=0)


def batch_log_gains(
    network: MaskNetwork, log_bands: Tensor, lengths: Tensor, detail: Tensor, strength: float
) -> Tensor:
    """For padded recordings, batch × frames × BANDS. Each gets what it would get alone."""
    frames = log_bands.shape[1]
    late = LOOKAHEAD_FRAMES if network.online else 0
    numbers = torch.arange(frames + frames % FRAMES_PER_STEP + late, device=log_bands.device)
    last = lengths.clamp(1, frames)[:, None] - 1
    # As at the end of a stream, the last frame stands in for those that never came.
    held = torch.take_along_dim(log_bands, torch.minimum(numbers, last)[:, :, None], dim=1)
    steps = numbers[::FRAMES_PER_STEP] // FRAMES_PER_STEP
    valid = (FRAMES_PER_STEP * steps <= last)[:, :, None, None]
    context = SoFar(steps, History()) if network.online else WholeRecording(steps, valid)
    logits, power = network.estimate(to_pairs(held), detail, context)
    gains = log_gains(logits, power, log_bands.new_full((), strength), context)
    return to_frames(gains)[:, late : late + frames]
