"""Runs a model file of version 3, which describes itself. See docs/architecture.md."""

from collections.abc import Collection

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.engine.bands import BandMap
from kaldi_mf.engine.base import Gains, Runtime, Stepper
from kaldi_mf.engine.frozen.runtimes import V1Runtime, V2Runtime
from kaldi_mf.engine.graph import BoundGraph, Graph
from kaldi_mf.engine.names import model_kind
from kaldi_mf.engine.spec import GENTLE, Spec, at_strength, output_name, outputs_for
from kaldi_mf.errors import MfError
from kaldi_mf.store import StoredModel

GRAPH_WEIGHTS = "graph_weights"  # The member that all of a file's graphs share.


def graph_member(outputs: list[str]) -> str:
    """The member that holds the nodes for just these outputs."""
    return "_".join(["graph", *outputs])


class _Stepper:
    def __init__(self, graph: BoundGraph, bands: BandMap, keep: str, strength: float) -> None:
        self.bands = bands
        self.graph = graph
        self.keep = keep
        self.strength = strength

    def __call__(self, log_bands: Array, final: bool) -> Gains:
        outputs = self.graph(self.bands.network_input(log_bands)[None])
        power = np.exp(at_strength(outputs, self.keep, self.strength)[0])
        speech = outputs.get(output_name("speech", self.keep))
        return Gains(power, None if speech is None else 0.5 + 0.5 * np.tanh(speech[0, :, 0] / 2))


class GraphRuntime:
    """It loads a graph when a run first asks for that graph's outputs."""

    gentle_strength = GENTLE

    def __init__(self, model: StoredModel) -> None:
        assert model.network is not None
        self.model = model
        try:
            self.spec = Spec.from_json(model.network["spec"])
            self.outputs: Collection[str] = set(model.network["outputs"])
        except (KeyError, TypeError, ValueError) as error:
            raise MfError(f"{model.path} is damaged: its description has {error!r}") from error
        model.require(model.kind == model_kind(self.spec.online), "its kind and its spec differ")
        self.graphs: dict[str, Graph] = {}

    def start(self, bands: BandMap, keep: str, strength: float) -> Stepper:
        """For one recording."""
        outputs = outputs_for(self.outputs, keep, gentle=strength != 1)
        member = graph_member(outputs)
        if member not in self.graphs:
            self.graphs[member] = Graph(self.model, [member, GRAPH_WEIGHTS])
        speech = output_name("speech", keep)
        widths = {name: 1 if name == speech else self.spec.bands.count for name in outputs}
        graph = BoundGraph(self.graphs[member], {"detail": bands.detail[None]}, widths)
        return _Stepper(graph, bands, keep, strength)


def open_runtime(model: StoredModel) -> Runtime:
    """What runs a model file of any version."""
    if model.network is not None:
        return GraphRuntime(model)
    return V2Runtime(model) if model.architecture else V1Runtime(model)
