"""Running a stored network, without PyTorch."""

from functools import cached_property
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

GRAPH = "graph"  # The member of a model file that holds the ONNX graph.
_ZEROS = {
    "tensor(float)": np.float32(0),
    "tensor(double)": np.float64(0),
    "tensor(uint8)": np.uint8(BYTE_ZERO),
}


class GainRun(Protocol):
    def __call__(self, log_bands: Array, final: bool) -> Array:
        """Takes a recording's next frames, an even number x bands.count, and returns the gains
        on power that are ready, frames x BANDS. Offline there is one call, and it is `final`.
        """
        ...


class GraphRuntime:
    """One ONNX Runtime session, which any number of threads and streams share."""

    gentle_strength = GENTLE

    def __init__(self, model: StoredModel) -> None:
        model.require(GRAPH in model.arrays, f"it has no {GRAPH}")
        self.model = model
        self.online = model.kind == model_kind(online=True)
        _ = self.session

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "online": self.online}

    @cached_property
    def session(self) -> Any:
        import onnxruntime  # Late: a tenth of a second that other masks need not spend.

        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        options.inter_op_num_threads = 1
        options.log_severity_level = 4  # Its errors are raised, and reported in one line.
        try:
            graph = self.model.arrays[GRAPH].tobytes()
            return onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        except Exception as error:  # Its exceptions share no other base.
            cause = str(error).splitlines()[0]
            raise MfError(f"{self.model.path} is damaged: {cause}") from error

    @cached_property
    def first_state(self) -> dict[str, Array]:
        states = [port for port in self.session.get_inputs() if port.name.startswith("state_")]
        return {port.name: np.full(port.shape, _ZEROS[port.type]) for port in states}

    def start(self, bands: BandMap, strength: float) -> GainRun:
        return _GraphRun(self, bands, strength)


class _GraphRun:
    def __init__(self, runtime: GraphRuntime, bands: BandMap, strength: float) -> None:
        self.runtime = runtime
        self.bands = bands
        self.settings = {"detail": bands.detail, "strength": np.array([strength], np.float32)}
        self.state = runtime.first_state
        self.early_frames = LOOKAHEAD_FRAMES if runtime.online else 0  # Those before the first.
        self.last_frame = np.zeros((0, bands.count), np.float32)

    def __call__(self, log_bands: Array, final: bool) -> Array:
        if len(log_bands):
            self.last_frame = log_bands[-1:]
        if final and self.runtime.online:
            log_bands = np.concatenate([log_bands, *[self.last_frame] * LOOKAHEAD_FRAMES])
        all_bands = np.zeros((len(log_bands), BANDS), np.float32)
        if not len(log_bands):
            return all_bands
        all_bands[:, : self.bands.count] = log_bands - np.float32(self.bands.excess_level)
        inputs = {"log_bands": all_bands, **self.settings, **self.state}
        gains, *state = self.runtime.session.run(None, inputs)
        self.state = dict(zip(self.state, state, strict=True))
        skipped = min(self.early_frames, len(gains))
        self.early_frames -= skipped
        return gains[skipped:]


class V1Runtime:
    gentle_strength = 1.0  # It has no gentle mask, and stored configs expect the full one.

    def __init__(self, model: StoredModel) -> None:
        self.weights = load_weights(model)
        self.online = model.kind == model_kind(online=True)

    def start(self, bands: BandMap, strength: float) -> GainRun:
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
    return GraphRuntime(model) if model.architecture else V1Runtime(model)
