"""What every mask estimator is: a dataclass of options that is called on an observation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

from kaldi_mf.arrays import Array
from kaldi_mf.errors import MfError
from kaldi_mf.frontend.analysis import FrontEnd, Observation
from kaldi_mf.masks.noise import NoiseTracker
from kaldi_mf.options import option


class MaskStream(Protocol):
    def __call__(self, observed: Observation | None, final: bool) -> Array:
        """Takes the next frames, if there are any, and returns the mask rows that are ready."""
        ...


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    front: FrontEnd
    tracker: NoiseTracker

    median_frames: ClassVar[int] = 1  # The default size of the median filter.
    threshold: ClassVar[float] = 0.5  # The default for a binary mask.
    gives_gain: ClassVar[bool] = False  # The mask is speech's share of the power, not a chance.

    @abstractmethod
    def __call__(self, observed: Observation) -> Array: ...

    def prepare(self, online: bool) -> None:  # noqa: B027
        """Loads what it needs, so that a bad model fails before the first utterance."""

    def stream(self, from_audio: bool) -> MaskStream:
        raise MfError("streaming and --online=true need --mask=neural or --mask=chi2")

    def posterior_snr(self, observed: Observation) -> Array:
        """Log of observed power over noise power."""
        log_power = self.front.exponent * observed.log_mel
        return log_power - self.tracker.log_power(observed, self.front)


@dataclass(frozen=True, kw_only=True)
class TrainedEstimator(Estimator):
    mask_model: str = option("", "File from mf-train-mask or mf-adapt; by default the built-in")


def needs_audio(name: str) -> MfError:
    return MfError(f"--mask={name} needs audio; from log-Mel alone, use --mask=neural or chi2")
