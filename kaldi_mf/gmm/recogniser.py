"""An acoustic model with the steps that lead from stored features to its input."""

from dataclasses import dataclass

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.errors import MfError
from kaldi_mf.frontend.context import Moments, apply_taps
from kaldi_mf.gmm.model import AcousticModel


@dataclass(frozen=True)
class Normaliser:
    """One speaker's CMVN: (features - offset) * scale."""

    offset: Array
    scale: Array

    def __call__(self, features: Array) -> Array:
        return ((features - self.offset) * self.scale).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Recogniser:
    """`taps` are the delta filters or, with a `transform` (LDA), the splicing."""

    model: AcousticModel
    taps: Array
    transform: Array | None = None
    norm_means: bool = True
    norm_vars: bool = False

    def check_dim(self, static: int) -> None:
        stacked = static * len(self.taps)
        if self.transform is None:
            fits, wanted = stacked == self.model.dim, self.model.dim / len(self.taps)
        else:
            fits = self.transform.shape[1] in (stacked, stacked + 1)
            wanted = self.transform.shape[1] // len(self.taps)
        if not fits:
            raise MfError(f"the features have dimension {static}, but the model needs {wanted:g}")

    def normaliser(self, moments: Moments) -> Normaliser:
        mean = moments.mean
        scale = 1 / moments.deviation if self.norm_vars else np.ones_like(mean)
        return Normaliser(mean * self.norm_means, scale)

    def affine(self, static: int) -> tuple[Array, Array]:
        """The matrix and offset that follow the taps."""
        stacked = static * len(self.taps)
        if self.transform is None:
            return np.eye(stacked, dtype=np.float32), np.zeros(stacked, np.float32)
        return self.transform[:, :stacked].T, self.transform[:, stacked:].sum(axis=1)

    def model_input(self, normalised: Array) -> Array:
        self.check_dim(normalised.shape[1])
        stacked = apply_taps(normalised, self.taps)
        if self.transform is None:
            return stacked
        matrix, offset = self.affine(normalised.shape[1])
        return stacked @ matrix + offset
