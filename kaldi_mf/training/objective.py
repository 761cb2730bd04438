"""What the network's two masks are trained to do."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.nn import functional

from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.network.bands import BandMap
from kaldi_mf.network.channels import ChannelMap
from kaldi_mf.network.model import Logits
from kaldi_mf.training.batches import draw_examples, stacked
from kaldi_mf.training.examples import FRAMES, Examples
from kaldi_mf.training.feature_loss import FeatureLoss, Tensors
from kaldi_mf.training.precision import fast_forward

_SPECTRAL_WEIGHT = 0.15  # Keeps the detail and the level, which a feature loss ignores.
_HARM_WEIGHT = 0.3
_SPEECH_RANGE = 7.0  # In nepers: frames within 30 dB of the loudest are speech.
_UNTOUCHED = 0.05  # In nepers. Dither alone moves clean speech by less than this.
_GENTLE_WEIGHT = 40.0
_COMPRESSION = 0.15  # Of power, as the ear's loudness is of it.
_LEFT_IN = 0.02  # The gentle mask is never used to cut deeper, so deeper errors do not count.
_LOST_SPEECH_WEIGHT = 1.5


def harm(log_gains: Tensor, wanted: Tensor, cells: Tensor) -> Tensor:
    """The mean cut into speech that needed none. All are examples × frames × cells, in nepers.

    The other losses are flat near zero, so they would shave clean speech to hedge against echo.
    """
    loudness = cells.logsumexp(2)
    speech = loudness > loudness.amax(1, keepdim=True) - _SPEECH_RANGE

    def mean_cut(gains: Tensor) -> Tensor:
        return -(gains.mean(2) * speech).sum(1) / speech.sum(1)

    return (mean_cut(log_gains) * (mean_cut(wanted) < _UNTOUCHED)).mean()


@dataclass(frozen=True)
class Task:
    """One front end, from audio or (`coarse`) from its log-Mel alone, and its features' loss."""

    examples: Examples
    front: FrontEnd
    feature_loss: FeatureLoss
    coarse: bool = False

    @cached_property
    def bands(self) -> BandMap:
        """Between this front end and the network."""
        return BandMap(self.front, self.coarse)

    def draw(self, count: int, frames: int = FRAMES, *, online: bool = False) -> Tensors:
        """A fresh batch; `stacked` lists what it holds."""
        examples = draw_examples(self.examples, count, frames, online)
        return stacked(examples, self.front, self.bands)

    @cached_property
    def _channels(self) -> ChannelMap:
        return ChannelMap(self.bands)

    def _log_mask(self, logits: Tensor, batch: Tensors) -> Tensor:
        return self._channels.log_mask(batch["bands"], functional.logsigmoid(logits))

    def _log_cell_gains(self, logits: Tensor, batch: Tensors) -> Tensor:
        if self.coarse:
            return self._log_mask(logits, batch)
        return functional.logsigmoid(logits[..., : self.bands.count])

    def restored(self, logits: Logits, batch: Tensors) -> Tensor:
        """The log-Mel at full strength."""
        return batch["noisy"] + self._log_mask(logits.dry, batch) / self.bands.exponent

    def estimates(self, logits: Logits, batch: Tensors) -> Tensors:
        """What the two masks make of the batch's targets.

        "dry" is left out: `harm` reads from it which speech truly needs no cut.
        """
        return {
            "clean": self.restored(logits, batch),
            "reverberant": batch["cells"] + self._log_cell_gains(logits.reverberant, batch),
        }

    def full_loss(self, logits: Logits, batch: Tensors) -> Tensor:
        """For a recogniser that knows only dry, clean speech."""
        wanted = (batch["dry"] - batch["cells"]).clamp(max=0)
        log_gains = self._log_cell_gains(logits.dry, batch)
        spectral = functional.smooth_l1_loss(log_gains, wanted, beta=0.5)
        harmed = harm(log_gains, wanted, batch["cells"])
        recognised = self.feature_loss(self.restored(logits, batch), batch)
        return recognised + _SPECTRAL_WEIGHT * spectral + _HARM_WEIGHT * harmed

    def gentle_loss(self, logits: Logits, batch: Tensors) -> Tensor:
        """For one that knows noise and echo: the error in loudness, with some noise left in."""
        cells = batch["cells"]
        level = cells.flatten(1).logsumexp(1) - torch.tensor(cells[0].numel()).log()
        loudness = torch.exp(_COMPRESSION * (cells - level[:, None, None]))
        wanted = (batch["reverberant"] - cells).clamp(-20, 0).exp()
        gains = self._log_cell_gains(logits.reverberant, batch).clamp(min=-20).exp()

        def compressed(gain: Tensor) -> Tensor:
            return loudness * torch.exp(_COMPRESSION * torch.log(_LEFT_IN + (1 - _LEFT_IN) * gain))

        error = compressed(gains) - compressed(wanted)
        weights = torch.where(error < 0, _LOST_SPEECH_WEIGHT, 1.0)
        return _GENTLE_WEIGHT * (weights * error.square()).mean()


Drawn = list[tuple[Task, Tensors]]  # One batch, in parts that each have their own task.


def network_arguments(drawn: Drawn) -> tuple[Tensor, Tensor]:
    """The log bands and their detail, for all the parts at once."""
    bands = torch.cat([batch["bands"] for _, batch in drawn])
    detail = torch.cat([batch["detail"] for _, batch in drawn])
    return bands, detail


def logits_of(network: nn.Module, drawn: Drawn) -> list[Logits]:
    """For each part, examples × frames × BANDS."""
    dry, reverberant = fast_forward(network, *network_arguments(drawn))
    sizes = [len(batch["bands"]) for _, batch in drawn]
    return list(map(Logits, dry.split(sizes), reverberant.split(sizes)))


def losses(network: nn.Module, drawn: Drawn) -> Tensor:
    """The full and the gentle loss, each a mean over the examples."""
    total = torch.zeros(2)
    for (task, batch), logits in zip(drawn, logits_of(network, drawn), strict=True):
        both = torch.stack([task.full_loss(logits, batch), task.gentle_loss(logits, batch)])
        total = total + both * len(logits.dry)
    return total / sum(len(batch["bands"]) for _, batch in drawn)
