"""Running a stored network, without PyTorch."""

from typing import Protocol

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.network.architecture import FRAMES_PER_STEP, GENTLE
from kaldi_mf.network.bands import BandMap
from kaldi_mf.network.graph import Graph, OfflineGraphRun, OnlineGraphRun
from kaldi_mf.network.names import model_kind
from kaldi_mf.network.v1.inputs import NetworkInput
from kaldi_mf.network.v1.layers import NetworkRun, load_weights
from kaldi_mf.store import StoredModel

# The members of a model file that hold its ONNX graphs, by whether the strength is full.
GRAPHS = {False: "graph", True: "full_graph"}


class GainRun(Protocol):
    """One recording's way through a network."""

    def __call__(self, log_bands: Array, final: bool) -> Array:
        """Takes a recording's next frames, an even number × bands.count, and returns the gains
        on power that are ready, frames × BANDS. Offline there is one call, and it is `final`.
        """
        ...


class PairedRun:
    """A GainRun that takes any number of frames, and keeps them until their gains are ready."""

    def __init__(self, network: GainRun, bands: int) -> None:
        self.network = network
        self.waiting = np.zeros((0, bands), np.float32)
        self.fed = 0  # How many of those the network has seen.

    def __call__(self, log_bands: Array | None, final: bool) -> tuple[Array, Array]:
        """The log bands that are now ready, and their gains. All are frames × bands."""
        waiting = self.waiting if log_bands is None else np.concatenate([self.waiting, log_bands])
        unfed = waiting[self.fed :]
        if len(unfed) % FRAMES_PER_STEP:
            unfed = np.concatenate([unfed, unfed[-1:]]) if final else unfed[:-1]
        gains = waiting[:0]
        if len(unfed) or final:
            gains = self.network(unfed, final)[: len(waiting), : waiting.shape[1]]
        self.fed += len(unfed) - len(gains)
        self.waiting = waiting[len(gains) :]
        return waiting[: len(gains)], np.ascontiguousarray(gains)


class GraphRuntime:
    """A model file of version 2. It loads a graph when a strength first asks for it."""

    gentle_strength = GENTLE

    def __init__(self, model: StoredModel) -> None:
        self.model = model
        self.online = model.kind == model_kind(online=True)
        self.graphs: dict[bool, Graph] = {}

    def start(self, bands: BandMap, strength: float) -> GainRun:
        """The run for one recording."""
        full = strength == 1
        if full not in self.graphs:
            self.graphs[full] = Graph(self.model, GRAPHS[full])
        settings = {"detail": bands.detail}
        if not full:
            settings["strength"] = np.array([strength], np.float32)
        run = OnlineGraphRun if self.online else OfflineGraphRun
        return run(self.graphs[full], bands, settings)


class V1Runtime:
    """A network of release 0.1, which numpy runs."""

    gentle_strength = 1.0  # It has no gentle mask, and stored configs expect the full one.

    def __init__(self, model: StoredModel) -> None:
        self.weights = load_weights(model)
        self.online = model.kind == model_kind(online=True)

    def start(self, bands: BandMap, strength: float) -> GainRun:
        """The run for one recording."""
        return _V1Run(self, bands, strength)


class _V1Run:
    def __init__(self, runtime: V1Runtime, bands: BandMap, strength: float) -> None:
        self.inputs = NetworkInput(bands.detail, runtime.online)
        self.layers = NetworkRun(runtime.weights, runtime.online)
        self.strength = strength

    def __call__(self, log_bands: Array, final: bool) -> Array:
        return self.layers(*self.inputs(log_bands), final) ** self.strength


Runtime = GraphRuntime | V1Runtime


def open_runtime(model: StoredModel) -> Runtime:
    """What runs a model file of either version."""
    return GraphRuntime(model) if model.architecture else V1Runtime(model)
