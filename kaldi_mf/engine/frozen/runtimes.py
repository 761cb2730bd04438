"""Files of versions 1 and 2, behind the engine's interface."""

from collections.abc import Collection

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.engine.bands import BandMap
from kaldi_mf.engine.base import Gains, Stepper
from kaldi_mf.engine.frozen.v1_inputs import BANDS, NetworkInput
from kaldi_mf.engine.frozen.v1_layers import NetworkRun, load_weights
from kaldi_mf.engine.graph import BoundGraph, Graph
from kaldi_mf.engine.names import model_kind
from kaldi_mf.engine.spec import Bands, Spec
from kaldi_mf.store import StoredModel

_BANDS = Bands(BANDS, 40.0, 7750.0)


def frozen_spec(online: bool, lookahead: int = 0) -> Spec:
    """Those files do not record it."""
    return Spec(online, stride=2, lookahead=lookahead, reach=300, bands=_BANDS)


class _V1Stepper:
    def __init__(self, runtime: "V1Runtime", detail: Array, strength: float) -> None:
        self.inputs = NetworkInput(detail, runtime.spec.online)
        self.layers = NetworkRun(runtime.weights, runtime.spec.online)
        self.strength = strength

    def __call__(self, log_bands: Array, final: bool) -> Gains:
        return Gains(self.layers(*self.inputs(log_bands), final) ** self.strength)


class V1Runtime:
    """Numpy runs it. Its layers hold back the frames for which they look ahead."""

    outputs: Collection[str] = ("full",)
    gentle_strength = 1.0  # It has no gentle gains, and stored configs expect the full ones.

    def __init__(self, model: StoredModel) -> None:
        self.weights = load_weights(model)
        self.spec = frozen_spec(model.kind == model_kind(online=True))

    def start(self, bands: BandMap, keep: str, strength: float) -> Stepper:
        """For one recording."""
        return _V1Stepper(self, bands.detail, strength)


class _V2Stepper:
    def __init__(self, graph: BoundGraph, bands: BandMap, strength: float) -> None:
        self.bands = bands
        self.graph = graph
        self.strength = strength

    def __call__(self, log_bands: Array, final: bool) -> Gains:
        if "strength" in self.graph.settings:
            self.graph.settings["strength"][0] = self.strength
        return Gains(self.graph(self.bands.network_input(log_bands))["gains"].copy())


class V2Runtime:
    """Its graphs have no batch axis. One takes the strength; the other is for strength 1."""

    outputs: Collection[str] = ("full", "gentle")
    gentle_strength = 0.5

    def __init__(self, model: StoredModel) -> None:
        self.model = model
        online = model.kind == model_kind(online=True)
        self.spec = frozen_spec(online, lookahead=4 if online else 0)
        self.graphs: dict[str, Graph] = {}

    def start(self, bands: BandMap, keep: str, strength: float) -> Stepper:
        """For one recording."""
        member = "full_graph" if strength == 1 else "graph"
        if member not in self.graphs:
            self.graphs[member] = Graph(self.model, [member])
        settings = {"detail": bands.detail}
        if strength != 1:
            settings["strength"] = np.zeros(1, np.float32)
        return _V2Stepper(
            BoundGraph(self.graphs[member], settings, {"gains": BANDS}), bands, strength
        )
