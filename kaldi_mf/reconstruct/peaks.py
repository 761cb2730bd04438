"""Strope and Alwan's peak isolation, as a step after any method."""

from dataclasses import dataclass

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.outputs import dct_matrix
from kaldi_mf.options import option


@dataclass(frozen=True)
class PeakIsolation:
    peak_isolation: bool = option(False, "Keep only the spectral peaks after reconstructing")
    peak_ceps: int = option(13, "Peak isolation: length of its band-pass lifter", low=2)

    def __call__(self, log_mel: Array) -> Array:
        """Flattens the valleys of the liftered spectrum, and keeps each frame's mean.

        The original keeps the rectified peaks alone, which a recogniser must be trained on.
        Here the level and tilt stay, so that the result is still a log-Mel.
        """
        size = log_mel.shape[1]
        lifter = np.sin(np.pi * np.minimum(np.arange(size) / self.peak_ceps, 1))
        dct = dct_matrix(size)
        valleys = np.minimum(log_mel @ (dct.T * lifter) @ dct, 0)
        return log_mel - valleys + valleys.mean(axis=1, keepdims=True)
