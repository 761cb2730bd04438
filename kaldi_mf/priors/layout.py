"""Carrying log-Mel between a model's front end and a recording's, and finding its level."""

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.mel import interpolation


class Conversion:
    """An affine map from one Mel layout to another, by way of the spectral density."""

    def __init__(self, source: FrontEnd, target: FrontEnd) -> None:
        self.weights = interpolation(source.centres, target.centres)
        self.matrix = self.weights * (source.exponent / target.exponent)
        self.offset = target.white_log_mel() - source.white_log_mel() @ self.matrix

    def __call__(self, log_mel: Array) -> Array:
        return log_mel @ self.matrix + self.offset


class LevelMeter:
    """The speech level, as an offset on the log-Mel: the mean power of the loud frames."""

    def __init__(self, front: FrontEnd) -> None:
        self.exponent = front.exponent
        self.white = front.exponent * front.white_log_mel()
        self.weights = np.where(front.centres < 2146, 1.0, 0.0)  # Below 4 kHz.
        self.weights = self.weights / self.weights.sum() if self.weights.any() else 1 + self.weights

    def __call__(self, log_mel: Array, mask: Array | None = None) -> float:
        density = np.exp(self.exponent * log_mel - self.white, dtype=float)
        if mask is not None:
            density *= np.maximum(mask, 0.01)
        power = density @ self.weights
        loud = np.sort(power)[-min(len(power), 5 + len(power) // 200)]
        return float(np.log(power[power >= loud / 10].mean())) / self.exponent
