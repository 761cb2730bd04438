"""A noise tracker that needs no leading silence and follows changing noise.

A slope-limited minimum gives a floor that speech cannot lift. The estimate is then a running
mean of the cells that lie near that floor, which removes the minimum's downward bias.
"""

from dataclasses import dataclass

import numpy as np

from kaldi_mf.arrays import Array, sigmoid
from kaldi_mf.frontend.analysis import FrontEnd, Observation
from kaldi_mf.maths.running import RecentMean, RunningFloor, RunningSum, decaying_sums
from kaldi_mf.options import option

NEPERS_PER_DB = float(np.log(10) / 10)


@dataclass(frozen=True)
class NoiseTracker:
    """The noise estimate that the classical masks and reconstructions share."""

    noise_rise: float = option(4.0, "Fastest rise of the noise floor, in dB/s", low=0, high=1e3)
    noise_margin: float = option(7.0, "Cells this near the floor are noise, in dB", low=0, high=99)
    noise_memory: float = option(0.7, "Time constant of the noise mean, in s", low=0.01, high=1e3)
    noise_smoothing: int = option(6, "Frames averaged before the floor is taken", low=1, high=99)
    noise_frames: int = option(
        0, "Do not track: the noise is the mean of this many first frames", low=0
    )

    def log_power(self, observed: Observation, front: FrontEnd) -> Array:
        """The log power of the noise in each Mel cell, from both past and future."""
        if self not in observed.tracked:
            observed.tracked[self] = self._tracked(observed, front)
        return observed.tracked[self]

    def _tracked(self, observed: Observation, front: FrontEnd) -> Array:
        log_power = front.exponent * observed.log_mel
        run = CausalNoise(self, front)
        reach = self.noise_smoothing // 2
        power = np.exp(log_power, dtype=float)
        if self.noise_frames:
            fixed = np.log(power[: self.noise_frames].mean(axis=0), dtype=np.float32)
            return np.tile(fixed, (len(power), 1))
        padded = np.pad(power, ((self.noise_smoothing, reach), (0, 0)), mode="symmetric")
        smooth = np.log(run.smooth(padded)[-len(power) :])
        floor = np.minimum(run.floor(smooth), RunningFloor(run.floor.rise)(smooth[::-1])[::-1])
        terms = run.weighted(power, smooth, floor)
        past, future = (decaying_sums(terms[::way], run.sums.decay)[::way] for way in (1, -1))
        return run.mean(past + future)

    def spectrum(self, observed: Observation, front: FrontEnd) -> Array:
        """The same noise in each FFT bin."""
        return np.exp(front.density(self.log_power(observed, front)))


class CausalNoise:
    """The tracker's state over the past alone."""

    def __init__(self, tracker: NoiseTracker, front: FrontEnd) -> None:
        shift = front.options.frame_shift / 1000
        self.margin = tracker.noise_margin * NEPERS_PER_DB
        self.smooth = RecentMean(tracker.noise_smoothing)
        self.floor = RunningFloor(tracker.noise_rise * NEPERS_PER_DB * shift)
        self.sums = RunningSum(float(np.exp(-shift / tracker.noise_memory)))

    def weighted(self, power: Array, smooth: Array, floor: Array) -> Array:
        """Weight × power beside the weight. Under long speech, a little of the floor takes over."""
        weight = sigmoid(6 * (self.margin - (smooth - floor)))
        return np.hstack([weight * power + 1e-3 * np.exp(floor + self.margin / 2), weight + 1e-3])

    @staticmethod
    def mean(sums: Array) -> Array:
        """The log power, frames × channels, from running sums of what `weighted` gives."""
        total, weight = np.hsplit(sums, 2)
        return np.log(total / weight).astype(np.float32)

    def __call__(self, log_power: Array) -> Array:
        power = np.exp(log_power, dtype=float)
        smooth = np.log(self.smooth(power))
        return self.mean(self.sums(self.weighted(power, smooth, self.floor(smooth))))
