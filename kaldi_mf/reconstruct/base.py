"""What every reconstruction is: a dataclass of options, called on an observation and its mask."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.analysis import FrontEnd, Observation
from kaldi_mf.masks.noise import NoiseTracker
from kaldi_mf.options import option
from kaldi_mf.priors.gmm import PRIOR_HELP, GmmPrior, load_gmm_prior


@dataclass(frozen=True)
class Estimate:
    """The clean log-Mel, and its variance if the method knows it; both are frames × channels."""

    log_mel: Array
    variance: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Reconstruction(ABC):
    """The base of every method. Its fields that are options become flags and keywords."""

    front: FrontEnd
    tracker: NoiseTracker
    threshold: float  # Methods that need a binary mask take the cells above this as reliable.
    exact_mask: bool = False

    @abstractmethod
    def __call__(self, observed: Observation, mask: Array) -> Estimate: ...

    def prepare(self) -> None:  # noqa: B027
        """Loads what it needs, so that a bad model fails before the first utterance."""


@dataclass(frozen=True, kw_only=True)
class Unchanged(Reconstruction):
    """--reconstruct=none."""

    def __call__(self, observed: Observation, mask: Array) -> Estimate:
        return Estimate(observed.log_mel)


@dataclass(frozen=True, kw_only=True)
class WithPrior(Reconstruction):
    """A method that needs the GMM prior."""

    prior: str = option("", PRIOR_HELP)

    @cached_property
    def gmm(self) -> GmmPrior:
        """The file that --prior names, or the built-in one."""
        return load_gmm_prior(self.prior, self.front)

    def prepare(self) -> None:
        """Loads the prior."""
        _ = self.gmm
