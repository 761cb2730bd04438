"""What a network offers the rest of the package, whatever the version of its file."""

from collections.abc import Collection
from typing import NamedTuple, Protocol

from kaldi_mf.arrays import Array
from kaldi_mf.engine.bands import BandMap
from kaldi_mf.engine.spec import Spec


class Gains(NamedTuple):
    """A network's verdict on some frames."""

    power: Array  # Frames × bands: the gain on power, at the chosen strength.
    speech: Array | None = None  # For each frame, the probability of the wanted speech.


class Stepper(Protocol):
    """A network with its state for one recording."""

    strength: float  # It may change between calls, unless it began as 1.

    def __call__(self, log_bands: Array, final: bool) -> Gains:
        """Takes frames × `bands.count`, in whole steps. Offline there is one, `final` call."""
        ...


class Runtime(Protocol):
    """A loaded model file, which any number of threads and streams share."""

    spec: Spec
    outputs: Collection[str]  # spec.output_name lists them.
    gentle_strength: float

    def start(self, bands: BandMap, keep: str, strength: float) -> Stepper:
        """For one recording."""
        ...
