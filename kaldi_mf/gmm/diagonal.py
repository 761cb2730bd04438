"""Log-likelihoods under diagonal Gaussians, as matrix products."""

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.gmm.model import LOG_2PI, AcousticModel

BLOCK_CELLS = 2**20


class DiagonalScorer:
    def __init__(self, model: AcousticModel) -> None:
        self.model = model
        # Centring keeps the expanded square exact enough for float32.
        self.centre = model.means.mean(axis=0).astype(np.float32)
        means, precisions = (model.means - self.centre).T, 1 / model.variances.T
        constants = -(LOG_2PI - np.log(precisions) + means**2 * precisions) / 2
        terms = np.stack([means * precisions, -precisions / 2, constants], axis=1)
        self.partial = np.vstack([model.log_weights, *terms]).astype(np.float32, order="C")
        slopes = np.vstack([model.log_weights + constants.sum(axis=0), terms[:, 0], terms[:, 1]])
        self.whole = slopes.astype(np.float32, order="C")
        self.block = max(8, BLOCK_CELLS // len(model.means))

    def powers(self, features: Array) -> Array:
        """What `whole` multiplies."""
        centred = features - self.centre
        return np.hstack([np.ones((len(features), 1), np.float32), centred, centred**2])

    def gaussians(self, features: Array, present: Array | None = None) -> Array:
        """Frames x Gaussians, weights included, over those leading dimensions that are present."""
        if present is None:
            return self.powers(features) @ self.whole
        centred = (features - self.centre[: features.shape[1]]) * present
        terms = np.stack([centred, centred**2, present], axis=2).reshape(len(features), -1)
        terms = np.hstack([np.ones((len(features), 1), np.float32), terms])
        return terms @ self.partial[: terms.shape[1]]

    def pdfs(self, scores: Array) -> Array:
        """Sums each pdf's Gaussians. Overwrites `scores`."""
        from kaldi_mf.gmm import kernels

        best = kernels.subtract_best(scores, self.model.bounds)
        return best + np.log(kernels.sum_by_pdf(np.exp(scores, out=scores), self.model.bounds))

    def __call__(self, features: Array) -> Array:
        blocks = (features[n : n + self.block] for n in range(0, len(features), self.block))
        return np.concatenate([self.pdfs(self.gaussians(block)) for block in blocks])
