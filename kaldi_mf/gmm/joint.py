"""Mask and transcript by generalised EM (Kim et al., section 2.2.1).

The E step is eq. 8's: state posteriors over all the graph's hypotheses, not only the best.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.gmm.log_mel_form import LogMelForm
from kaldi_mf.gmm.marginal import MarginalScorer
from kaldi_mf.gmm.posteriors import StatePosteriors
from kaldi_mf.gmm.recogniser import Normaliser
from kaldi_mf.gmm.search import Search
from kaldi_mf.options import option
from kaldi_mf.result import Result

_BLOCK_FRAMES = 64


@dataclass(frozen=True)
class JointOptions:
    num_iters: int = option(1, "Iterations of EM; 0 decodes with the starting mask", low=0, high=99)
    em_alpha: float = option(
        0.01,
        "A cell is drowned if its states give this little chance of as much",
        low=1e-9,
        high=0.5,
    )
    em_states: int = option(3, "Competing states weighed for each frame", low=1, high=100)


def conditional_scores(deviations: Array, covariances: Array, reliable: Array) -> Array:
    """The z-score of each cell given the other reliable ones (eq. 13 to 15), for many frames."""
    both = reliable[..., :, None] & reliable[..., None, :]
    precisions = np.linalg.inv(np.where(both, covariances, np.eye(reliable.shape[-1]))) * both
    pulled = np.einsum("...ij,...j->...i", precisions, deviations)
    left_out = pulled / np.sqrt(np.where(reliable, np.einsum("...ii->...i", precisions), 1))
    explained = np.einsum("...ij,...ij->...i", covariances @ precisions, covariances)
    spread = np.maximum(np.einsum("...ii->...i", covariances) - explained, 1e-9)
    predicted = np.einsum("...ij,...j->...i", covariances, pulled)
    return np.where(reliable, left_out, (deviations - predicted) / np.sqrt(spread))


class JointEstimator:
    def __init__(self, scorer: MarginalScorer, search: Search, options: JointOptions) -> None:
        self.scorer, self.search, self.options = scorer, search, options
        self.model = scorer.recogniser.model
        self.posteriors = StatePosteriors(search.graph, self.model.num_pdfs)

    def _expect(self, result: Result, normaliser: Normaliser) -> tuple[Array, Array]:
        """For each frame, the likeliest states' best Gaussians, and their posteriors."""
        loglikes, best = [], []
        for scores in self.scorer.gaussians(result, normaliser):
            loglikes.append(self.scorer.diagonal.pdfs(scores))
            # pdfs() leaves exactly 1 where a Gaussian is the best of its pdf.
            numbered = np.where(scores == 1, np.arange(scores.shape[1], dtype=np.int32), 0)
            best.append(np.maximum.reduceat(numbered, self.model.bounds[:-1], axis=1))
        posteriors = self.posteriors(np.concatenate(loglikes) * self.search.options.acoustic_scale)
        top = np.argsort(-posteriors, axis=1)[:, : self.options.em_states]
        weights = np.take_along_axis(posteriors, top, axis=1) + 1e-12
        gaussians = np.take_along_axis(np.concatenate(best), top, axis=1)
        return gaussians, weights / weights.sum(axis=1, keepdims=True)

    def _maximise(
        self, form: LogMelForm, heard: Array, reliable: Array, gaussians: Array, weights: Array
    ) -> Array:
        """Eq. 10. As printed, eq. 12 takes the interval's highest density, and no cell would be
        reliable; we take the density at its edge. Noise only adds, so only the upper edge counts.
        """
        deviations = heard[:, None] - form.means(gaussians)
        scores = conditional_scores(deviations, form.covariances(gaussians), reliable[:, None])
        edge = NormalDist().inv_cdf(1 - self.options.em_alpha)
        return np.einsum("tk,tkc->tc", weights, np.maximum(scores, 0) ** 2) < edge**2

    def __call__(self, result: Result, normaliser: Normaliser) -> Array:
        """The cells that the likely states can explain, given the result's own mask."""
        assert result.mask is not None
        form = self.scorer.form(result, normaliser)
        parts = result.noisy, result.mask > self.scorer.threshold, *self._expect(result, normaliser)
        blocks = [
            self._maximise(form, *(part[start : start + _BLOCK_FRAMES] for part in parts))
            for start in range(0, len(result.noisy), _BLOCK_FRAMES)
        ]
        return np.concatenate(blocks)
