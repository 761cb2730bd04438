"""Any frozen PyTorch module as a training loss. Its output on clean speech is the target."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.mel import interpolation, to_mel
from kaldi_mf.training.data.batches import Tensors
from kaldi_mf.training.recognisers.cepstral import FeatureLoss, tensor

Module = Callable[[Tensor], Tensor]  # From examples to examples × any steps × values.


def _on_clean(module: Module, clean: Tensor, batch: Tensors) -> Tensor:
    """It is kept in the batch, which is used more than once."""
    if "clean_outputs" not in batch:
        with torch.no_grad():
            batch["clean_outputs"] = module(clean)
    return batch["clean_outputs"]


class ScoreLoss:
    """The divergence of its posteriors from those that it gives clean speech.

    It asks for shallower cuts than EncodingLoss does: a confident wrong class costs more than the
    doubt that some noise leaves.
    """

    def __init__(self, logits: Module) -> None:
        self.logits = logits

    def __call__(self, restored: Tensor, clean: Tensor, batch: Tensors) -> Tensor:
        wanted = _on_clean(self.logits, clean, batch).log_softmax(-1)
        found = self.logits(restored).log_softmax(-1)
        return functional.kl_div(found, wanted, reduction="none", log_target=True).sum(-1).mean()


class EncodingLoss:
    """The mean distance from the clean encodings, in units of their own change over time."""

    def __init__(self, encodings: Module) -> None:
        self.encodings = encodings

    def __call__(self, restored: Tensor, clean: Tensor, batch: Tensors) -> Tensor:
        wanted = _on_clean(self.encodings, clean, batch)
        spread = (wanted - wanted.mean((0, 1))).abs().mean()
        return (self.encodings(restored) - wanted).abs().mean() / spread.clamp(min=1e-12)


class Resynthesis:
    """For a loss on samples: the change in log-Mel becomes a gain on the mixture's spectrum."""

    def __init__(self, on_samples: FeatureLoss, front: FrontEnd) -> None:
        options = front.options
        self.on_samples = on_samples
        self.shift = options.window_shift
        self.window = torch.hann_window(options.window_size)
        hertz = np.fft.rfftfreq(options.window_size, 1 / options.sample_frequency)
        self.to_bins = tensor(interpolation(front.centres, to_mel(hertz)))

    def samples(self, restored: Tensor, batch: Tensors) -> Tensor:
        """Examples × samples, on the int16 scale."""
        size, shift, noisy = len(self.window), self.shift, batch["noisy_samples"].float()
        lead = -(size // 2) % shift  # Puts the transform's frames where Kaldi's are.
        padded = functional.pad(noisy, (lead, 0))
        spectrum = torch.stft(padded, size, shift, window=self.window, return_complex=True)
        gains = (torch.exp((restored - batch["noisy_log_mel"]) / 2) @ self.to_bins).transpose(1, 2)
        before = (size // 2 + lead) // shift
        after = spectrum.shape[2] - gains.shape[2] - before
        spectrum = spectrum * functional.pad(gains, (before, after), mode="replicate")
        heard = torch.istft(spectrum, size, shift, window=self.window, length=padded.shape[1])
        return heard[:, lead:]

    def __call__(self, restored: Tensor, clean: Tensor, batch: Tensors) -> Tensor:
        return self.on_samples(self.samples(restored, batch), batch["dry_samples"].float(), batch)
