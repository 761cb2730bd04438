"""Mask probabilities for each state and Gaussian (Jančovič and Köküer, section 3)."""

import zlib

import numpy as np

from kaldi_mf.arrays import Array, sigmoid
from kaldi_mf.errors import MfError
from kaldi_mf.frontend.options import FrontOptions
from kaldi_mf.gmm.diagonal import DiagonalScorer
from kaldi_mf.gmm.model import AcousticModel
from kaldi_mf.store import StoredModel, load_model

_KIND = "mask-probs"


def _fingerprint(model: AcousticModel) -> Array:
    """Of the layout of Gaussians, which the binary and the text form of a model share."""
    digest = zlib.crc32(np.append(model.bounds, model.dim).astype("<i8").tobytes())
    return np.array(list(digest.to_bytes(4, "little")))


class MaskCounts:
    def __init__(self, model: AcousticModel, channels: int) -> None:
        self.model, self.scorer = model, DiagonalScorer(model)
        self.reliable = np.zeros((len(model.means), channels))
        self.visits = np.zeros(len(model.means))

    def add(self, features: Array, pdfs: Array, reliable: Array) -> None:
        """Eq. 6 and 7: each frame is shared among the Gaussians of its aligned pdf."""
        powers = self.scorer.powers(features)
        for pdf in np.unique(pdfs):
            own, frames = slice(*self.model.bounds[pdf : pdf + 2]), pdfs == pdf
            scores = powers[frames] @ self.scorer.whole[:, own]
            shares = np.exp(scores - scores.max(axis=1, keepdims=True))
            shares /= shares.sum(axis=1, keepdims=True)
            self.reliable[own] += shares.T @ reliable[frames]
            self.visits[own] += shares.sum(axis=0)

    def stored(self, front: FrontOptions) -> StoredModel:
        """A Gaussian seen little or never leans on its pdf, and a pdf on the whole data."""
        starts = self.model.bounds[:-1]
        overall = self.reliable.sum(axis=0) / self.visits.sum()
        by_pdf = np.add.reduceat(self.reliable, starts) + overall
        by_pdf /= np.add.reduceat(self.visits, starts)[:, None] + 1
        chances = (self.reliable + by_pdf[self.model.pdf_of]) / (self.visits[:, None] + 1)
        arrays = {"reliable": chances.astype(np.float32), "model": _fingerprint(self.model)}
        return StoredModel(_KIND, front, arrays)


class MaskProbabilities:
    def __init__(self, path: str, front: FrontOptions, model: AcousticModel, slope: float) -> None:
        stored = load_model(path, front, _KIND)
        if (stored.array("model", 4) != _fingerprint(model)).any():
            raise MfError(f"{path} was trained for another acoustic model")
        chances = stored.array("reliable", len(model.means), front.num_mel_bins, low=0).T
        both = np.vstack([chances, 1 - chances])
        self.log_scaled = np.ascontiguousarray(np.log(sigmoid(slope * (both - 0.5))))  # Eq. 8.

    def __call__(self, reliable: Array) -> Array:
        return np.hstack([reliable, ~reliable], dtype=np.float32) @ self.log_scaled
