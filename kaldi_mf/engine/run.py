"""One recording's way through a network: the only place that knows its stride and its delay."""

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.engine.bands import BandMap
from kaldi_mf.engine.base import Gains, Stepper
from kaldi_mf.engine.spec import MOST_STEPS, Spec


class GainRun:
    """Takes any number of frames, and keeps them until their gains are ready."""

    def __init__(self, stepper: Stepper, spec: Spec, bands: BandMap) -> None:
        self.stepper = stepper
        self.spec = spec
        self.bands = bands
        self.waiting = np.zeros((0, bands.count), np.float32)
        self.fed = 0  # How many of those the network has seen.
        self.early = spec.lookahead  # Frames that are yet to come out before the first.

    def _unfed(self, final: bool) -> Array:
        """In whole steps. At the end, the last frame stands in for those that never came."""
        unfed = self.waiting[self.fed :]
        stride = self.spec.stride
        if not final:
            return unfed[: len(unfed) - len(unfed) % stride]
        missing = -len(unfed) % stride + self.spec.lookahead
        return np.concatenate([unfed, self.waiting[-1:].repeat(missing, axis=0)])

    def _stepped(self, log_bands: Array, final: bool) -> Gains:
        most = MOST_STEPS * self.spec.stride
        if not self.spec.online or len(log_bands) <= most:
            return self.stepper(log_bands, final)
        first, rest = self._stepped(log_bands[:most], False), self._stepped(log_bands[most:], final)
        speech = None if first.speech is None else np.append(first.speech, np.asarray(rest.speech))
        return Gains(np.concatenate([first.power, rest.power]), speech)

    def __call__(self, log_bands: Array | None, final: bool) -> tuple[Array, Gains]:
        """From the next frames × `bands.count`, if any, to those that are ready and their gains."""
        if log_bands is not None:
            self.waiting = np.concatenate([self.waiting, log_bands])
        unfed = self._unfed(final)
        if not len(unfed) and not (final and len(self.waiting)):
            return unfed, Gains(unfed)
        power, speech = self._stepped(unfed, final)
        ready = slice(self.early, self.early + len(self.waiting))
        self.early = max(0, self.early - len(power))
        power = np.ascontiguousarray(power[ready, : self.bands.count])
        done, self.waiting = self.waiting[: len(power)], self.waiting[len(power) :]
        self.fed += len(unfed) - len(power)
        return done, Gains(power, None if speech is None else speech[ready])
