"""A model file's ONNX graph in ONNX Runtime, and a recording's way through it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.errors import MfError
from kaldi_mf.network.architecture import BYTE_ZERO, LOOKAHEAD_FRAMES
from kaldi_mf.network.bands import BANDS, BandMap
from kaldi_mf.store import StoredModel

_ZEROS = {
    "tensor(float)": np.float32(0),
    "tensor(double)": np.float64(0),
    "tensor(uint8)": np.uint8(BYTE_ZERO),
}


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


class Graph:
    """One session, which any number of threads and streams share."""

    def __init__(self, model: StoredModel, member: str) -> None:
        self.model = model
        self.member = member
        self.session = _open_session(model, member)
        ports = [port for port in self.session.get_inputs() if port.name.startswith("state_")]
        self.first_state = {port.name: np.full(port.shape, _ZEROS[port.type]) for port in ports}

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph, (self.model, self.member)


class OfflineGraphRun:
    """A GainRun. `settings` are the graph's inputs that never change."""

    def __init__(self, graph: Graph, bands: BandMap, settings: Mapping[str, Array]) -> None:
        self.graph = graph
        self.bands = bands
        self.settings = settings

    def __call__(self, log_bands: Array, final: bool) -> Array:
        all_bands = np.zeros((len(log_bands), BANDS), np.float32)
        if not len(log_bands):
            return all_bands
        all_bands[:, : self.bands.count] = log_bands - self.bands.excess_level
        return self.graph.session.run(["gains"], {"log_bands": all_bands, **self.settings})[0]


class _BoundGraph:
    """The session reads and writes these arrays in place, so a call converts and allocates nothing.

    Each state is its own output. That is safe, since only the node that reads it leads there.
    """

    def __init__(
        self, graph: Graph, settings: Mapping[str, Array], state: Mapping[str, Array]
    ) -> None:
        self.arguments = graph, settings, state
        self.session = graph.session
        self.binding = graph.session.io_binding()
        self.log_bands = self.gains = np.zeros((0, BANDS), np.float32)
        for name, array in {**settings, **state}.items():
            self.binding.bind_input(name, *self._place(array))
        for name, array in state.items():
            self.binding.bind_output(f"next_{name}", *self._place(array))

    @staticmethod
    def _place(array: Array) -> tuple[Any, ...]:
        return "cpu", 0, array.dtype, array.shape, array.ctypes.data

    def __call__(self, log_bands: Array) -> Array:
        """From frames × up to BANDS to gains, which the next call overwrites."""
        frames, count = log_bands.shape
        if frames != len(self.log_bands):
            self.log_bands = np.zeros((frames, BANDS), np.float32)
            self.gains = np.empty_like(self.log_bands)
            self.binding.bind_input("log_bands", *self._place(self.log_bands))
            self.binding.bind_output("gains", *self._place(self.gains))
        self.log_bands[:, :count] = log_bands
        self.session.run_with_iobinding(self.binding)
        return self.gains

    def __reduce__(self) -> tuple[Any, ...]:
        return _BoundGraph, self.arguments


class OnlineGraphRun:
    """A GainRun. `settings` are the graph's inputs that never change."""

    def __init__(self, graph: Graph, bands: BandMap, settings: Mapping[str, Array]) -> None:
        state = {name: first.copy() for name, first in graph.first_state.items()}
        self.graph = _BoundGraph(graph, settings, state)
        self.excess_level = bands.excess_level
        self.early_frames = LOOKAHEAD_FRAMES  # Those that come out before the first.
        self.last_frame = np.zeros((0, bands.count), np.float32)

    def __call__(self, log_bands: Array, final: bool) -> Array:
        if len(log_bands):
            self.last_frame = log_bands[-1:]
        if final:
            log_bands = np.concatenate([log_bands, *[self.last_frame] * LOOKAHEAD_FRAMES])
        if not len(log_bands):
            return np.zeros((0, BANDS), np.float32)
        gains = self.graph(log_bands - self.excess_level)
        skipped = min(self.early_frames, len(gains))
        self.early_frames -= skipped
        return gains[skipped:].copy()
