"""A cepstral model as full-covariance Gaussians on the log-Mel (Kim et al. 2.1).

With c = x·M and M's pseudo-inverse A, the log-Mel is c·A plus a part that the features drop.
The mean is μ·A and the covariance Aᵀ·diag(σ²)·A; the dropped part takes the prior's global
statistics. For MFCCs, A undoes the lifter and then the orthonormal DCT.
"""

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.outputs import Output
from kaldi_mf.gmm.recogniser import Normaliser, Recogniser
from kaldi_mf.priors.gmm import GmmPrior


class LogMelForm:
    """One stream of one speaker: the statics (order 0), or their deltas of some order."""

    def __init__(
        self,
        recogniser: Recogniser,
        output: Output,
        prior: GmmPrior,
        normaliser: Normaliser,
        level: float,
        order: int = 0,
    ) -> None:
        bins = len(output.matrix)
        # Log energy is not linear in the log-Mel, so C0 is then among the dropped cepstra.
        columns = np.flatnonzero(output.matrix.any(axis=0))[-bins:]
        self.dims = order * output.dim + columns
        self.model = recogniser.model
        inverse = np.linalg.pinv(output.matrix[:, columns].astype(float))
        dropped = np.eye(bins) - output.matrix[:, columns] @ inverse
        mean, covariance = prior.overall
        self.basis = inverse / normaliser.scale[columns, None]
        origin = normaliser.offset[columns] @ inverse + (mean + level) @ dropped
        self.origin = origin * (order == 0)
        # The prior knows no dynamics; fine spectral detail is close to white in time.
        self.shared = dropped.T @ covariance @ dropped * (recogniser.taps[order] ** 2).sum()
        rows, others = np.tril_indices(bins)
        self._products = (self.basis[:, rows] * self.basis[:, others]).T.astype(np.float32)
        self._shared = self.shared[rows, others, None].astype(np.float32)
        self._basis = self.basis.T.astype(np.float32)
        self._origin = self.origin[:, None].astype(np.float32)
        self._parameters = [
            np.ascontiguousarray(part[:, self.dims], np.float32)
            for part in (self.model.means, self.model.variances)
        ]

    def means(self, gaussians: Array | slice) -> Array:
        return self._parameters[0][gaussians] @ self.basis + self.origin

    def covariances(self, gaussians: Array) -> Array:
        scaled = self.basis.T * self._parameters[1][gaussians][..., None, :]
        return scaled @ self.basis + self.shared

    def variances(self) -> Array:
        return self._parameters[1] @ self.basis**2 + np.diag(self.shared)

    def packed(self, gaussians: Array) -> tuple[Array, Array]:
        """Means and lower triangles, with the Gaussians on the last axis."""
        means, variances = (part.take(gaussians, axis=0).T for part in self._parameters)
        triangles = self._products @ variances
        triangles += self._shared
        return self._basis @ means + self._origin, triangles
