"""The user's own frozen GMM as a training loss."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.context import Moments
from kaldi_mf.frontend.energy import EnergyModel
from kaldi_mf.frontend.outputs import Output
from kaldi_mf.gmm.recogniser import Recogniser
from kaldi_mf.training.listeners import Tensors, distance, filter_in_time, tensor
from kaldi_mf.training.speech import Utterance

_ACOUSTIC_SCALE = 0.3
_ENTROPY_WEIGHT = 0.5
_SCORED_CELLS = 500_000  # Frames x Gaussians for each example; large models see fewer frames.


class RecognitionLoss:
    """The cross-entropy of the aligned pdf, through DCT, CMVN, deltas or LDA, and the GMM."""

    def __init__(
        self, recogniser: Recogniser, front: FrontEnd, output: Output, speech: Sequence[Utterance]
    ) -> None:
        model, self.recogniser, self.output = recogniser.model, recogniser, output
        precisions = 1 / model.variances
        spread = (np.log(model.variances) + model.means**2 * precisions).sum(axis=1)
        self.constants = tensor(_ACOUSTIC_SCALE * (model.log_weights - spread / 2))
        self.slopes = tensor(
            _ACOUSTIC_SCALE * np.hstack([model.means * precisions, -precisions / 2])
        )
        self.deviation = tensor(np.sqrt(np.average(model.variances, 0, np.exp(model.log_weights))))
        self.matrix, self.taps = tensor(output.matrix), tensor(recogniser.taps)
        self.lda = [tensor(part) for part in recogniser.affine(output.dim)]
        energy = EnergyModel(front)
        self.energy_weights, self.exponent = tensor(energy.log_weights), energy.exponent
        moments: dict[int, Moments] = defaultdict(Moments)
        for utterance in speech:
            log_mel = front.observe(utterance.samples).log_mel
            moments[utterance.speaker].add(output(log_mel, energy.estimate(log_mel)))
        self.offsets, self.scales = torch.zeros(2, max(moments) + 1, 1, output.dim)
        for speaker, sums in moments.items():
            normaliser = recogniser.normaliser(sums)
            self.offsets[speaker], self.scales[speaker] = map(tensor, vars(normaliser).values())
        sizes = np.diff(model.bounds)
        self.own = torch.from_numpy(
            model.bounds[:-1, None] + np.arange(sizes.max()) % sizes[:, None]
        )
        self.unused = tensor(np.where(np.arange(sizes.max()) < sizes[:, None], 0, -1e4))
        self.pdf_of = torch.from_numpy(model.pdf_of)

    def _static(self, log_mel: Tensor, batch: Tensors) -> Tensor:
        log_mel = log_mel - batch["colour"]  # The random microphone is not the recogniser's affair.
        static = log_mel @ self.matrix
        if self.output.energy_column is not None:
            energy = torch.logsumexp(self.exponent * log_mel + self.energy_weights, -1)
            static[..., self.output.energy_column] = energy
        return (static - self.offsets[batch["speaker"]]) * self.scales[batch["speaker"]]

    def _model_inputs(self, restored: Tensor, batch: Tensors) -> tuple[Tensor, Tensor, Tensor]:
        """Ours, the clean speech's, and the aligned pdfs."""
        ours, clean = self._static(restored, batch), self._static(batch["clean"], batch)
        if self.recogniser.norm_means:  # CMN will take away a constant error.
            ours = ours - (ours - clean).mean(1, keepdim=True)
        both = filter_in_time(torch.cat([ours, clean]), self.taps)
        if self.recogniser.transform is not None:
            both = both @ self.lda[0] + self.lda[1]
        reach = self.taps.shape[1] // 2
        return both[: len(ours)], both[len(ours) :], batch["pdfs"][:, reach:][:, : both.shape[1]]

    def scores(self, features: Tensor) -> Tensor:
        powers = torch.cat([features, features.square()], -1)
        return torch.nn.functional.linear(powers, self.slopes, self.constants)

    def _stride(self, frames: int) -> int:
        return max(1, round(frames * len(self.pdf_of) / _SCORED_CELLS))

    def __call__(self, restored: Tensor, batch: Tensors) -> Tensor:
        ours, clean, pdfs = self._model_inputs(restored, batch)
        stride = self._stride(ours.shape[1])
        scores, pdfs = self.scores(ours[:, ::stride]), pdfs[:, ::stride]
        aligned = scores.log_softmax(-1).gather(-1, self.own[pdfs]) + self.unused[pdfs]
        closeness = distance((ours - clean) / self.deviation, batch["clean"])
        return closeness - _ENTROPY_WEIGHT * aligned.logsumexp(-1).mean()

    def frame_errors(self, restored: Tensor, batch: Tensors) -> Tensor:
        """The share of frames whose best Gaussian is not in the aligned pdf."""
        ours, _, pdfs = self._model_inputs(restored, batch)
        stride = self._stride(ours.shape[1])
        best = self.pdf_of[self.scores(ours[:, ::stride]).argmax(-1)]
        return (best != pdfs[:, ::stride]).float().mean()
