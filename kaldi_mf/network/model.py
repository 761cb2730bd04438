"""The mask network."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from kaldi_mf.network.architecture import (
    FRAMES_PER_STEP,
    LOOKAHEAD_FRAMES,
    LOOKAHEAD_STEPS,
    Architecture,
)
from kaldi_mf.network.bands import BANDS
from kaldi_mf.network.context import Context, SoFar, WholeRecording, at_least_float
from kaldi_mf.network.history import History
from kaldi_mf.network.inputs import PLANES, network_inputs
from kaldi_mf.network.layers import Block, Convolution, build_stack

_OUTPUTS = 2 * (FRAMES_PER_STEP + 1)  # For each of two masks: an offset a frame, and a slope.


class Logits(NamedTuple):
    """The share of each band's power that is speech, as logits."""

    dry: Tensor  # Without its echo.
    reverberant: Tensor  # With it.


def to_pairs(frames: Tensor) -> Tensor:
    """From batch × frames × bands, with an even count, to batch × steps × 2 × bands."""
    return frames.reshape(frames.shape[0], -1, FRAMES_PER_STEP, BANDS)


def to_frames(pairs: Tensor) -> Tensor:
    """The way back."""
    return pairs.reshape(pairs.shape[0], -1, BANDS)


class MaskNetwork(nn.Module):
    """From log power in 64 bands to two masks. docs/builtin.md says why it has this shape."""

    def __init__(self, architecture: Architecture, online: bool) -> None:
        super().__init__()
        self.architecture = architecture
        self.online = online
        self.patches = BANDS // architecture.patch_bands
        width = architecture.width
        patch_bands = architecture.patch_bands
        self.embed = Convolution(PLANES * patch_bands, width, (1, 3))
        self.position = nn.Parameter(0.2 * torch.randn(width, 1, self.patches))
        self.layers = build_stack(iter(architecture.layers.split()), architecture, self.patches)
        self.output = Convolution(width, _OUTPUTS * patch_bands, scale=0.1)
        with torch.no_grad():
            self.output.bias.copy_(torch.tensor([-2, -2, 0.7] * 2 * patch_bands))
        blocks = [layer for layer in self.layers if isinstance(layer, Block)]
        for block in blocks[:LOOKAHEAD_STEPS]:
            block.centred = True

    @torch.no_grad()
    def make_causal(self) -> None:
        """Turns offline weights into a start for online ones: the tap that looked ahead now
        looks furthest back, and the others keep their places in time.
        """
        for block in self.modules():
            if isinstance(block, Block) and not block.centred:
                taps = block.expand.weight.view(block.expand.shape)
                taps.copy_(taps.roll(1, dims=1))

    @torch.no_grad()
    def sharpen(self, factor: float) -> None:
        """Scales the dry mask's logits."""
        for part in (self.output.weight, self.output.bias):
            part.unflatten(0, (-1, _OUTPUTS))[:, : _OUTPUTS // 2] *= factor

    def estimate(self, pairs: Tensor, detail: Tensor, context: Context) -> tuple[Logits, Tensor]:
        """The logits, and the power relative to the speech level; all are shaped as `pairs`.

        Online the logits come LOOKAHEAD_STEPS late. network_inputs describes the arguments.
        """
        planes, snr, power = network_inputs(pairs, detail, context, self.online)
        batch = planes.shape[0]
        patches = planes.transpose(2, 3).reshape(batch, -1, self.patches, self.embed.shape[3])
        values = self.embed(patches.to(self.position.dtype))
        values = values + self.position.permute(1, 2, 0).to(values.dtype)
        values = self.layers(values, context)
        outputs = self.output(values).reshape(batch, -1, BANDS, _OUTPUTS).transpose(2, 3)
        dry, dry_slope, wet, wet_slope = at_least_float(outputs).split([2, 1, 2, 1], dim=2)
        snr = context.delayed(snr, LOOKAHEAD_STEPS)
        # A slope of -1 on the SNR flattens noise, and +1 is a Wiener filter: the network picks.
        return Logits(dry + dry_slope * snr, wet + wet_slope * snr), power

    def forward(self, log_bands: Tensor, detail: Tensor) -> Logits:
        """Whole recordings of one even length: batch × frames × BANDS, and batch × BANDS."""
        late = LOOKAHEAD_FRAMES if self.online else 0
        pairs = to_pairs(functional.pad(log_bands, (0, 0, 0, late), mode="replicate"))
        steps = torch.arange(pairs.shape[1], device=pairs.device)
        context = SoFar(steps, History()) if self.online else WholeRecording(steps, None)
        logits, _ = self.estimate(pairs, detail[:, None, None], context)
        return Logits(*(to_frames(part)[:, late:] for part in logits))
