"""The learned mask: the share of each cell's power that is speech."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from kaldi_mf.arrays import Array, Product
from kaldi_mf.frontend.analysis import Observation
from kaldi_mf.masks.base import MaskEstimate, MaskStream, TrainedEstimator
from kaldi_mf.network.bands import BandMap
from kaldi_mf.network.names import load_network
from kaldi_mf.network.runtime import PairedRun, Runtime, open_runtime


class _Run:
    """One recording's masks."""

    def __init__(self, network: PairedRun, bands: BandMap, product: Product) -> None:
        self.network = network
        self.bands = bands
        self.product = product

    def __call__(self, observed: Observation | None, final: bool) -> MaskEstimate:
        fresh = None if observed is None else self.bands.log_bands(observed, self.product)
        log_bands, gains = self.network(fresh, final)
        return MaskEstimate(self.bands.mask(log_bands, gains, self.product), gains)


@dataclass(frozen=True, kw_only=True)
class NeuralMask(TrainedEstimator):
    """Runs the network that --mask-model names, in its own bands."""

    serves_strength: ClassVar[bool] = True
    _runtimes: dict[bool, Runtime] = field(default_factory=dict)
    _bands: dict[bool, BandMap] = field(default_factory=dict)

    @property
    def gives_gain(self) -> bool:
        """Always."""
        return True

    def prepare(self, online: bool) -> None:
        """Loads the network."""
        self.start(from_audio=True, online=online)

    def band_map(self, from_audio: bool) -> BandMap:
        """Between this front end and the network's bands."""
        if from_audio not in self._bands:
            self._bands[from_audio] = BandMap(self.front, coarse=not from_audio)
        return self._bands[from_audio]

    def start(self, from_audio: bool, online: bool) -> PairedRun:
        """The network, ready for one recording."""
        if online not in self._runtimes:
            model = load_network(self.mask_model, self.front.options, online)
            self._runtimes[online] = open_runtime(model)
        bands = self.band_map(from_audio)
        runtime = self._runtimes[online]
        strength = runtime.gentle_strength if self.strength is None else self.strength
        return PairedRun(runtime.start(bands, strength), bands.count)

    def estimate(self, observed: Observation) -> MaskEstimate:
        """The mask, frames × channels, and the gains behind it, frames × bands."""
        from_audio = observed.power is not None
        run = _Run(self.start(from_audio, online=False), self.band_map(from_audio), np.matmul)
        return run(observed, final=True)

    def __call__(self, observed: Observation) -> Array:
        return self.estimate(observed).mask

    def stream(self, from_audio: bool) -> MaskStream:
        """With the low-latency network."""
        from kaldi_mf.maths.rows import row_product

        return _Run(self.start(from_audio, online=True), self.band_map(from_audio), row_product)
