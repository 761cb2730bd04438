"""The mask network as a PyTorch module on batches of log-Mel. The core never imports this."""

import math
import os
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from kaldi_mf.arrays import EPSILON
from kaldi_mf.errors import MfError
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.mel import empty_filters
from kaldi_mf.frontend.options import FrontOptions
from kaldi_mf.frontend.whisper import WhisperFrontEnd
from kaldi_mf.network.architecture import GENTLE
from kaldi_mf.network.bands import BandMap
from kaldi_mf.network.channels import ChannelMap
from kaldi_mf.network.context import at_least_float
from kaldi_mf.network.storing import exportable_network
from kaldi_mf.network.strength import batch_log_gains
from kaldi_mf.options import checked_values, in_keywords, options_of

__all__ = ["Enhancer"]

_LOG_INT16_POWER = 2 * math.log(32768)
_WHISPER_RANGE = 2.0  # Its features stop 80 dB under their peak.


@dataclass(frozen=True)
class _Scaling:
    """Log-Mel on Kaldi's scale is `slope` times the features, plus `offset`."""

    slope: float
    offset: float


_SCALINGS = {
    "lhotse": _Scaling(1.0, _LOG_INT16_POWER),
    "kaldi": _Scaling(1.0, 0.0),
    "whisper": _Scaling(4 * math.log(10), _LOG_INT16_POWER - 4 * math.log(10)),
}


def _unpadded_lengths(features: Tensor) -> Tensor:
    """Padding is the frames at the end that have one value in every channel."""
    varies = features.amax(2) - features.amin(2) > 1e-3
    counts = torch.arange(1, features.shape[1] + 1, device=features.device)
    return (varies * counts).amax(1)


class Enhancer(nn.Module):
    """Takes noise out of padded log-Mel, before any normalisation or SpecAugment.

    filters        whose features they are:
                   "lhotse"   lhotse.Fbank's, batch × frames × bins
                   "kaldi"    those of Kaldi or torchaudio on the int16 scale, in the same shape
                   "whisper"  Whisper's, with its scaling, batch × bins × frames
    strength       from 0 to 1; the default suits a recogniser that was trained on noise
    mask_model     a built-in network's name, or a file from mf-adapt
    online         use the low-latency network, to match what a stream will give
    high_freq      as Kaldi's; by default -400 for Lhotse and 0 for Kaldi

    The weights start frozen; `requires_grad_()` lets a recipe train them.
    """

    sources: Tensor

    def __init__(
        self,
        filters: Literal["lhotse", "kaldi", "whisper"] = "lhotse",
        *,
        strength: float = GENTLE,
        mask_model: str | os.PathLike[str] = "",
        online: bool = False,
        num_mel_bins: int = 80,
        sampling_rate: int = 16000,
        low_freq: float = 20.0,
        high_freq: float | None = None,
    ) -> None:
        super().__init__()
        if filters not in _SCALINGS:
            raise MfError(f"filters takes one of {', '.join(_SCALINGS)}, not {filters!r}")
        if not 0 <= strength <= 1:
            raise MfError(f"strength={strength} is outside [0, 1]")
        if filters == "whisper" and sampling_rate != 16000:
            raise MfError(f"Whisper's features are made at 16000 Hz, not at {sampling_rate}")
        if high_freq is None:
            high_freq = -400.0 if filters == "lhotse" else 0.0
        layout = {
            "sample_frequency": sampling_rate,
            "num_mel_bins": num_mel_bins,
            "low_freq": low_freq,
            "high_freq": high_freq,
        }
        with in_keywords([*layout, "mask_model"], {"sample_frequency": "sampling_rate"}):
            values = checked_values(layout, options_of(FrontOptions))
            options = FrontOptions(**values, lhotse_compat=filters == "lhotse")
            front = WhisperFrontEnd(num_mel_bins) if filters == "whisper" else FrontEnd(options)
            self.network = exportable_network(os.fspath(mask_model), options, online)
        self.filters = filters
        self.strength = strength
        self.num_mel_bins = num_mel_bins
        self.channels = ChannelMap(BandMap(front, coarse=True))
        # An empty filter holds Lhotse's floor whatever is heard, so its neighbour speaks for it.
        sources = torch.arange(num_mel_bins)
        if filters == "lhotse":
            sources[torch.from_numpy(empty_filters(options))] += 1
            sources.clamp_(max=num_mel_bins - 1)
        self.register_buffer("sources", sources, persistent=False)
        self.requires_grad_(False)

    def forward(
        self,
        features: Tensor,
        lengths: Tensor | None = None,
        *,
        supervision_segments: Tensor | None = None,
    ) -> Tensor:
        """Features of the same shape, type and device, with the padding as it was.

        `lengths` counts each item's frames; without it, flat frames at the end are padding.
        `supervision_segments`, which Lhotse's datasets pass, is not needed.
        """
        bins_axis = 1 if self.filters == "whisper" else 2
        if features.ndim != 3 or features.shape[bins_axis] != self.num_mel_bins:
            raise MfError(
                f"the features have shape {tuple(features.shape)}, but filters={self.filters!r} "
                f"needs three axes, with num_mel_bins={self.num_mel_bins} on axis {bins_axis}"
            )
        if not features.is_floating_point():
            raise MfError(f"log-Mel features are floats, but these are {features.dtype}")
        if not features.numel() or not self.strength:
            return features
        by_frame = features.transpose(bins_axis, 2)
        if lengths is None:
            lengths = _unpadded_lengths(by_frame)
        lengths = torch.as_tensor(lengths, device=features.device)
        if lengths.shape != features.shape[:1]:
            raise MfError(f"lengths has shape {tuple(lengths.shape)}, for {len(features)} items")
        return self._enhanced(by_frame, lengths.long()).transpose(bins_axis, 2)

    def _enhanced(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Batch × frames × bins."""
        scaling = _SCALINGS[self.filters]
        inside = torch.arange(features.shape[1], device=features.device) < lengths[:, None]
        inside = inside[:, :, None]
        noisy = at_least_float(torch.where(inside, features, 0))  # Padding may be anything.
        filled = noisy.index_select(2, self.sources)
        log_bands = self.channels.log_bands(scaling.slope * filled + scaling.offset)
        log_gains = batch_log_gains(
            self.network, log_bands, lengths, self.channels.detail, self.strength
        )
        restored = noisy + self.channels.log_mask(log_bands, log_gains) / scaling.slope
        floor = torch.full_like(noisy, math.log(EPSILON))
        if self.filters == "whisper":
            peak = torch.where(inside, noisy, -math.inf).amax((1, 2), keepdim=True)
            floor = peak - _WHISPER_RANGE
        restored = torch.maximum(restored, torch.minimum(floor, noisy))
        return torch.where(inside, restored.to(features.dtype), features)

    def extra_repr(self) -> str:
        """What print() shows."""
        return f"filters={self.filters!r}, strength={self.strength}"
