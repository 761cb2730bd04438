"""The learned mask: the share of each cell's power that is speech."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.analysis import Observation
from kaldi_mf.frontend.products import Product, TiledProduct
from kaldi_mf.masks.base import MaskStream, TrainedEstimator
from kaldi_mf.masks.neural_bands import BandMap
from kaldi_mf.masks.neural_input import NetworkInput
from kaldi_mf.masks.neural_layers import NetworkRun, Weights, load_weights, model_kind
from kaldi_mf.store import BUILT_IN, load_model


class _Run:
    """One recording's way through the network, which takes frames two at a time."""

    def __init__(self, weights: Weights, bands: BandMap, online: bool) -> None:
        self.bands, self.online = bands, online
        self.input, self.network = NetworkInput(bands, online), NetworkRun(weights, online)
        self.waiting = np.zeros((0, bands.count), np.float32)
        self.received = self.fed = self.returned = 0

    def _product(self, first: int) -> Product:
        return TiledProduct(first) if self.online else np.matmul

    def __call__(self, observed: Observation | None, final: bool) -> Array:
        if observed is not None:
            fresh = self.bands.log_bands(observed, self._product(self.received))
            self.waiting = np.concatenate([self.waiting, fresh])
            self.received += len(fresh)
        unfed = self.waiting[self.fed - self.returned :]
        if len(unfed) % 2:
            unfed = np.concatenate([unfed, unfed[-1:]]) if final else unfed[:-1]
        if not len(unfed) and not final:
            return np.zeros((0, self.bands.to_channels.shape[1]), np.float32)
        self.fed += len(unfed)
        gains = self.network(*self.input(unfed), final)[: len(self.waiting)]
        mask = self.bands.mask(self.waiting[: len(gains)], gains, self._product(self.returned))
        self.waiting = self.waiting[len(gains) :]
        self.returned += len(gains)
        return mask


@dataclass(frozen=True, kw_only=True)
class NeuralMask(TrainedEstimator):
    gives_gain: ClassVar[bool] = True
    _weights: dict[bool, Weights] = field(default_factory=dict)
    _bands: dict[bool, BandMap] = field(default_factory=dict)

    def prepare(self, online: bool) -> None:
        if online not in self._weights:
            path = self.mask_model or BUILT_IN / f"{model_kind(online)}.npz"
            model = load_model(path, self.front.options, model_kind(online))
            self._weights[online] = load_weights(model)

    def _start(self, from_audio: bool, online: bool) -> _Run:
        self.prepare(online)
        if from_audio not in self._bands:
            self._bands[from_audio] = BandMap(self.front, coarse=not from_audio)
        return _Run(self._weights[online], self._bands[from_audio], online)

    def __call__(self, observed: Observation) -> Array:
        return self._start(observed.power is not None, online=False)(observed, final=True)

    def stream(self, from_audio: bool) -> MaskStream:
        return self._start(from_audio, online=True)
