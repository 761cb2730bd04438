"""Running a stored network, without PyTorch."""

from typing import Any, Protocol

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.errors import MfError
from kaldi_mf.network.architecture import BYTE_ZERO, GENTLE, LOOKAHEAD_FRAMES
from kaldi_mf.network.bands import BANDS, BandMap
from kaldi_mf.network.names import model_kind
from kaldi_mf.network.v1.inputs import NetworkInput
from kaldi_mf.network.v1.layers import NetworkRun, load_weights
from kaldi_mf.store import StoredModel

# The members of a model file that hold its ONNX graphs, by whether the strength is full.
GRAPHS = {False: "graph", True: "full_graph"}
_ZEROS = {
    "tensor(float)": np.float32(0),
    "tensor(double)": np.float64(0),
    "tensor(uint8)": np.uint8(BYTE_ZERO),
}


class GainRun(Protocol):
    """One recording's way through a network."""

    def __call__(self, log_bands: Array, final: bool) -> Array:
        """Takes a recording's next frames, an even number × bands.count, and returns the gains
        on power that are ready, frames × BANDS. Offline there is one call, and it is `final`.
        """
        ...


def _open_session(model: StoredModel, member: str) -> Any:
    import onnxruntime  # Late: a tenth of a second that other masks need not spend.

    model.require(member in model.arrays, f"it has no {member}")
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.inter_op_num_threads = 1
    options.log_severity_level = 4  # Its errors are raised, and reported in one line.
    try:
        graph = model.arrays[member].tobytes()
        return onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
    except Exception as error:  # Its exceptions share no other base.
        cause = str(error).splitlines()[0]
        raise MfError(f"{model.path} is damaged: {cause}") from error


class _Graph:
    """One ONNX Runtime session, which any number of threads and streams share."""

    def __init__(self, model: StoredModel, member: str) -> None:
        self.model = model
        self.member = member
        self.session = _open_session(model, member)
        ports = [port for port in self.session.get_inputs() if port.name.startswith("state_")]
        self.first_state = {port.name: np.full(port.shape, _ZEROS[port.type]) for port in ports}
        self.outputs = [port.name for port in self.session.get_outputs()]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Graph, (self.model, self.member)


class GraphRuntime:
    """A model file of version 2. It loads a graph when a strength first asks for it."""

    gentle_strength = GENTLE

    def __init__(self, model: StoredModel) -> None:
        self.model = model
        self.online = model.kind == model_kind(online=True)
        self.graphs: dict[bool, _Graph] = {}

    def start(self, bands: BandMap, strength: float) -> GainRun:
        """The run for one recording."""
        full = strength == 1
        if full not in self.graphs:
            self.graphs[full] = _Graph(self.model, GRAPHS[full])
        return _GraphRun(self.graphs[full], self.online, bands, strength)


class _GraphRun:
    def __init__(self, graph: _Graph, online: bool, bands: BandMap, strength: float) -> None:
        self.graph = graph
        self.online = online
        self.bands = bands
        self.settings = {"detail": bands.detail}
        if strength != 1:
            self.settings["strength"] = np.array([strength], np.float32)
        self.state = graph.first_state
        self.early_frames = LOOKAHEAD_FRAMES if online else 0  # Those before the first.
        self.last_frame = np.zeros((0, bands.count), np.float32)

    def __call__(self, log_bands: Array, final: bool) -> Array:
        if len(log_bands):
            self.last_frame = log_bands[-1:]
        if final and self.online:
            log_bands = np.concatenate([log_bands, *[self.last_frame] * LOOKAHEAD_FRAMES])
        all_bands = np.zeros((len(log_bands), BANDS), np.float32)
        if not len(log_bands):
            return all_bands
        all_bands[:, : self.bands.count] = log_bands - np.float32(self.bands.excess_level)
        inputs = {"log_bands": all_bands, **self.settings, **self.state}
        gains, *state = self.graph.session.run(self.graph.outputs, inputs)
        self.state = dict(zip(self.state, state, strict=True))
        skipped = min(self.early_frames, len(gains))
        self.early_frames -= skipped
        return gains[skipped:]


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
