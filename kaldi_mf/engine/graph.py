"""A model file's ONNX graph in ONNX Runtime, and the state that it carries from call to call."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.errors import MfError
from kaldi_mf.store import StoredModel

BYTE_ZERO = 128  # The byte that stands for 0 in a quantised state.
_ZEROS = {
    "tensor(float)": np.float32(0),
    "tensor(double)": np.float64(0),
    "tensor(uint8)": np.uint8(BYTE_ZERO),
}
_MOST_STATE_VALUES = 2**24


class Graph:
    """One session, which any number of threads and streams share.

    The graph is the `members` of the file end to end, which protobuf reads as one message.
    Its states are the inputs `state_n` and the outputs `next_state_n`; axis 0 is the batch.
    """

    def __init__(self, model: StoredModel, members: Sequence[str]) -> None:
        import onnxruntime  # Late: a tenth of a second that other masks need not spend.

        self.model = model
        self.members = members
        for member in members:
            model.require(member in model.arrays, f"it has no {member}")
        content = b"".join(model.arrays[member].tobytes() for member in members)
        # Each tensor that ONNX keeps in another file has this key.
        model.require(b"location" not in content, "its graph names external data")
        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        options.inter_op_num_threads = 1
        options.log_severity_level = 4  # Its errors are raised, and reported in one line.
        with self.blamed():
            self.session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
            ports = [port for port in self.session.get_inputs() if port.name.startswith("state_")]
            if sum(np.prod(port.shape[1:], dtype=float) for port in ports) > _MOST_STATE_VALUES:
                raise ValueError("its state is too large")
            self.first_state = {p.name: np.full((1, *p.shape[1:]), _ZEROS[p.type]) for p in ports}

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Reports whatever goes wrong within as the file's fault, in one line."""
        try:
            yield
        except Exception as error:  # The runtime's exceptions share no other base.
            raise self.damage(error) from error

    def damage(self, error: Exception) -> MfError:
        """The error to raise for one of the runtime's."""
        return MfError(f"{self.model.path} is damaged: {str(error).partition(chr(10))[0]}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph, (self.model, self.members)


def _place(array: Array) -> tuple[Any, ...]:
    return "cpu", 0, array.dtype, array.shape, array.ctypes.data


class BoundGraph:
    """A graph with its state. The session works in place, so a call converts nothing.

    There are two copies of the state, and each call reads one and writes the other.

    settings   the inputs besides `log_bands` and the states; they may be changed in place
    widths     the size of each output's last axis. Its other axes are those of `log_bands`
    """

    def __init__(
        self,
        graph: Graph,
        settings: Mapping[str, Array],
        widths: Mapping[str, int],
        state: Mapping[str, Array] | None = None,
    ) -> None:
        self.graph = graph
        self.settings = settings
        self.widths = widths
        start = graph.first_state if state is None else state
        self.states = [{name: part.copy() for name, part in start.items()} for _ in range(2)]
        self.log_bands = np.zeros(0, np.float32)
        self.outputs: dict[str, Array] = {}
        self.bindings = [graph.session.io_binding() for _ in self.states]
        with graph.blamed():
            for binding, read, written in zip(
                self.bindings, self.states, self.states[::-1], strict=True
            ):
                for name, array in {**settings, **read}.items():
                    binding.bind_input(name, *_place(array))
                for name, array in written.items():
                    binding.bind_output(f"next_{name}", *_place(array))

    def _resize(self, shape: tuple[int, ...]) -> None:
        self.log_bands = np.zeros(shape, np.float32)
        self.outputs = {
            name: np.empty((*shape[:-1], width), np.float32) for name, width in self.widths.items()
        }
        for binding in self.bindings:
            binding.bind_input("log_bands", *_place(self.log_bands))
            for name, array in self.outputs.items():
                binding.bind_output(name, *_place(array))

    def __call__(self, log_bands: Array) -> Mapping[str, Array]:
        """The outputs, which the next call overwrites."""
        try:
            if log_bands.shape != self.log_bands.shape:
                self._resize(log_bands.shape)
            self.log_bands[...] = log_bands
            self.graph.session.run_with_iobinding(self.bindings[0])
        except Exception as error:
            raise self.graph.damage(error) from error
        self.bindings.reverse()
        self.states.reverse()
        return self.outputs

    def __reduce__(self) -> tuple[Any, ...]:
        return BoundGraph, (self.graph, self.settings, self.widths, self.states[0])
