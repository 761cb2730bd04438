"""OnlineRun for the usual stream: audio, the network, and its gains as they are.

Three compiled loops stand in for some seventy calls of numpy. Import this late, as it loads numba.
"""

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.engine.bands import DEEPEST_BAND
from kaldi_mf.frontend.analysis import Observation
from kaldi_mf.frontend.live import log_filtered
from kaldi_mf.masks.neural import NeuralMask
from kaldi_mf.maths.compiled import kernel
from kaldi_mf.maths.rows import dot
from kaldi_mf.pipeline.stages import Pipeline
from kaldi_mf.reconstruct.ratio import Ratio
from kaldi_mf.result import Result


@kernel
def _mask(log_bands: Array, gains: Array, starts: Array, weights: Array) -> Array:
    """BandMap.mask, with a Banded matrix: from frames × bands to frames × channels."""
    frames, bands = gains.shape
    mask = np.empty((frames, len(starts)), np.float32)
    power = np.empty(bands, np.float32)
    kept = np.empty(bands, np.float32)
    for frame in range(frames):
        loudest = log_bands[frame, 0]
        for band in range(bands):
            loudest = max(loudest, log_bands[frame, band])
        for band in range(bands):
            power[band] = np.exp(max(log_bands[frame, band] - loudest, DEEPEST_BAND))
            kept[band] = power[band] * gains[frame, band]
        for channel in range(len(starts)):
            first = starts[channel]
            share = dot(kept[first:], weights[channel]) / dot(power[first:], weights[channel])
            mask[frame, channel] = min(share, np.float32(1))
    return mask


@kernel
def _restored(
    noisy: Array,
    noisy_energy: Array,
    mask: Array,
    lowest_gain: float,
    zero_gain: float,
    exponent: int,
    energy_weights: Array,
) -> tuple[Array, Array]:
    """Ratio, then EnergyModel.after: the log-Mel, frames × channels, and each frame's energy."""
    log_mel = np.empty(mask.shape, np.float32)
    log_energy = np.empty(len(mask), np.float32)
    for frame in range(len(mask)):
        before = 0.0
        after = 0.0
        for channel in range(mask.shape[1]):
            share = mask[frame, channel]
            gain = max(share if share > 0 else zero_gain, lowest_gain)
            log_mel[frame, channel] = noisy[frame, channel] + np.log(gain) / exponent
            term = np.exp(exponent * noisy[frame, channel] + energy_weights[channel])
            before += term
            after += gain * term
        log_energy[frame] = noisy_energy[frame] + np.log(after / before)
    return log_mel, log_energy


def is_fusible(pipeline: Pipeline, method: str) -> bool:
    """Whether the network's gains are all that happens, with the reconstruction of that name."""
    return pipeline.gains_alone and method == "ratio" and isinstance(pipeline.estimator, NeuralMask)


class FusedRun:
    """One recording. It holds each frame back until its gains are ready."""

    def __init__(self, pipeline: Pipeline) -> None:
        estimator = pipeline.estimator
        ratio = pipeline.reconstructions["ratio"]
        assert isinstance(estimator, NeuralMask) and isinstance(ratio, Ratio)
        self.network = estimator.start(from_audio=True, online=True)
        self.to_bands, self.to_channels = self.network.bands.banded
        self.floors = ratio.ratio_floor, ratio.ratio_zero
        self.energy = pipeline.energy
        self.log_mel = np.zeros((0, len(pipeline.front.centres)), np.float32)
        self.log_energy = np.zeros(0, np.float32)

    def __call__(self, observed: Observation | None, final: bool) -> Result:
        """Takes the next frames, if there are any, and returns those that are ready."""
        noisy = self.log_mel
        noisy_energy = self.log_energy
        fresh_bands = None
        if observed is not None:
            assert observed.power is not None and observed.log_energy is not None
            noisy = np.concatenate([noisy, observed.log_mel])
            noisy_energy = np.concatenate([noisy_energy, observed.log_energy])
            fresh_bands = log_filtered(observed.power, *self.to_bands)
        log_bands, gains = self.network(fresh_bands, final)
        mask = _mask(log_bands, gains.power, *self.to_channels)
        log_mel, log_energy = _restored(
            noisy, noisy_energy, mask, *self.floors, self.energy.exponent, self.energy.log_weights
        )
        ready = len(mask)
        self.log_mel = noisy[ready:]
        self.log_energy = noisy_energy[ready:]
        return Result(
            noisy[:ready], log_mel, mask, noisy_energy[:ready], log_energy, None, gains.power
        )
