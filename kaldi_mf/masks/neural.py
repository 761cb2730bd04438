"""The learned mask: the share of each cell's power that is speech."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.analysis import Observation
from kaldi_mf.frontend.products import Product, TiledProduct
from kaldi_mf.masks.base import MaskEstimate, MaskStream, TrainedEstimator
from kaldi_mf.network.bands import BandMap
from kaldi_mf.network.names import load_network
from kaldi_mf.network.runtime import GainRun, Runtime, open_runtime


class _Run:
    """One recording's way through the network, which takes frames two at a time."""

    def __init__(self, network: GainRun, bands: BandMap, online: bool) -> None:
        self.network = network
        self.bands = bands
        self.online = online
        self.waiting = np.zeros((0, bands.count), np.float32)  # Frames that have no gain yet.
        self.received = 0
        self.fed = 0
        self.returned = 0

    def _product(self, first: int) -> Product:
        return TiledProduct(first) if self.online else np.matmul

    def __call__(self, observed: Observation | None, final: bool) -> MaskEstimate:
        if observed is not None:
            fresh = self.bands.log_bands(observed, self._product(self.received))
            self.waiting = np.concatenate([self.waiting, fresh])
            self.received += len(fresh)
        unfed = self.waiting[self.fed - self.returned :]
        if len(unfed) % 2:
            unfed = np.concatenate([unfed, unfed[-1:]]) if final else unfed[:-1]
        self.fed += len(unfed)
        gains = self.waiting[:0]
        if len(unfed) or final:
            gains = self.network(unfed, final)[: len(self.waiting), : self.bands.count]
        mask = self.bands.mask(self.waiting[: len(gains)], gains, self._product(self.returned))
        self.waiting = self.waiting[len(gains) :]
        self.returned += len(gains)
        return MaskEstimate(mask, gains)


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
        self._start(from_audio=True, online=online)

    def band_map(self, from_audio: bool) -> BandMap:
        """Between this front end and the network's bands."""
        if from_audio not in self._bands:
            self._bands[from_audio] = BandMap(self.front, coarse=not from_audio)
        return self._bands[from_audio]

    def _start(self, from_audio: bool, online: bool) -> _Run:
        if online not in self._runtimes:
            model = load_network(self.mask_model, self.front.options, online)
            self._runtimes[online] = open_runtime(model)
        bands = self.band_map(from_audio)
        runtime = self._runtimes[online]
        strength = runtime.gentle_strength if self.strength is None else self.strength
        return _Run(runtime.start(bands, strength), bands, online)

    def estimate(self, observed: Observation) -> MaskEstimate:
        """The mask, frames × channels, and the gains behind it, frames × bands."""
        return self._start(observed.power is not None, online=False)(observed, final=True)

    def __call__(self, observed: Observation) -> Array:
        return self.estimate(observed).mask

    def stream(self, from_audio: bool) -> MaskStream:
        """With the low-latency network."""
        return self._start(from_audio, online=True)
