"""The reconstruction's variance, carried through the DCT, the deltas and LDA."""

from dataclasses import dataclass

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.context import neighbours
from kaldi_mf.gmm.recogniser import Recogniser
from kaldi_mf.options import option
from kaldi_mf.result import Result


@dataclass(frozen=True)
class UncertaintyOptions:
    uncertainty_scale: float = option(
        0.5, "Scale on the reconstruction's variance", low=0, high=1e3
    )
    uncertainty_channel_correlation: float = option(
        0.95, "Correlation of its errors in neighbouring channels", low=0, high=1
    )
    uncertainty_frame_correlation: float = option(
        0.9, "Correlation of its errors in neighbouring frames", low=0, high=1
    )


def cell_variance(result: Result) -> Array:
    """The reconstruction's own variance, or else one that grows with what it took away."""
    if result.variance is not None:
        return result.variance
    # On dev speech the squared error of a gain is about the gain's size in nepers. Beyond three
    # the cell is most likely silence, which the model's own variance covers.
    return np.minimum(result.noisy - result.log_mel, 3)


def _decaying(size: int, correlation: float) -> Array:
    return correlation ** np.abs(np.arange(size)[:, None] - np.arange(size))


class Propagation:
    """Errors correlate across channels and frames, but are taken as independent across cepstra."""

    def __init__(self, recogniser: Recogniser, static: int, options: UncertaintyOptions) -> None:
        self.options, self.lda = options, recogniser.transform is not None
        taps = recogniser.taps
        self.first, self.second = np.triu_indices(taps.shape[1])
        in_time = _decaying(taps.shape[1], options.uncertainty_frame_correlation)
        pairs = (in_time * (2 - np.eye(len(in_time))))[self.first, self.second]
        if self.lda:
            matrix = recogniser.affine(static)[0].reshape(len(taps), static, -1)
            weights = np.einsum("fk,fdo->kdo", taps, matrix)
            paired = weights[self.first] * weights[self.second] * pairs[:, None, None]
            self.weights = paired.reshape(-1, paired.shape[2]).astype(np.float32)
        else:
            self.weights = (taps[:, self.first] * taps[:, self.second] * pairs).astype(np.float32)

    def static(self, variance: Array, slopes: Array) -> Array:
        """`slopes` is channels x features, or one such matrix for each frame."""
        scaled = np.sqrt(self.options.uncertainty_scale * variance)[:, :, None] * slopes
        across = _decaying(variance.shape[1], self.options.uncertainty_channel_correlation)
        return np.einsum("tcd,tcd->td", across.astype(np.float32) @ scaled, scaled)

    def model_input(self, static: Array) -> Array:
        deviations = neighbours(np.sqrt(np.maximum(static, 0)), int(self.second[-1]) // 2)
        pairs = (deviations[:, self.first] * deviations[:, self.second]).astype(np.float32)
        spread = pairs.reshape(len(pairs), -1) @ self.weights if self.lda else self.weights @ pairs
        return np.maximum(spread.reshape(len(pairs), -1), 0)
