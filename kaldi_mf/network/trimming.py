"""Takes a traced graph's shape arithmetic out. In a stream, each node costs a microsecond."""

from collections.abc import Mapping, Sequence

import numpy as np
import onnx
import onnxruntime
from onnx import numpy_helper

from kaldi_mf.arrays import Array

Feed = Mapping[str, Array]


def _every_value(model: onnx.ModelProto, feeds: Sequence[Feed]) -> dict[str, list[Array]]:
    """What each node gives for each feed."""
    names = [name for node in model.graph.node for name in node.output]
    opened = onnx.ModelProto()
    opened.CopyFrom(model)
    del opened.graph.output[:]
    opened.graph.output.extend(onnx.ValueInfoProto(name=name) for name in names)
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads = 1
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(opened.SerializeToString(), options)
    runs = [session.run(names, dict(feed)) for feed in feeds]
    return {name: [run[index] for run in runs] for index, name in enumerate(names)}


def _constants(graph: onnx.GraphProto, values: Mapping[str, list[Array]]) -> dict[str, Array]:
    """The values that follow from the weights alone, and the sizes that every feed shares."""
    known = {"", *(weight.name for weight in graph.initializer)}
    constants = {}
    for node in graph.node:
        for name in node.output:
            first, *others = values[name]
            is_size = first.dtype == np.int64 and all(np.array_equal(first, one) for one in others)
            if is_size or known.issuperset(node.input):
                known.add(name)
                constants[name] = first
    return constants


def _needed_nodes(graph: onnx.GraphProto, given: set[str]) -> list[onnx.NodeProto]:
    wanted = {port.name for port in graph.output}
    needed = []
    for node in reversed(graph.node):
        if wanted.intersection(node.output) - given:
            needed.append(node)
            wanted.update(node.input)
    return needed[::-1]


def trimmed(model: onnx.ModelProto, feeds: Sequence[Feed]) -> onnx.ModelProto:
    """The same function with fewer nodes. The feeds must differ in length, and in any remainder
    of the length that the graph takes.
    """
    graph = model.graph
    values = _every_value(model, feeds)
    constants = _constants(graph, values)
    nodes = _needed_nodes(graph, set(constants))

    # Equal constants become one, so that the runtime sees which nodes do the same.
    constants |= {weight.name: numpy_helper.to_array(weight) for weight in graph.initializer}
    weights: dict[tuple[object, ...], onnx.TensorProto] = {}
    for node in nodes:
        node.name = ""
        for place, name in enumerate(node.input):
            if (value := constants.get(name)) is not None:
                content = value.dtype, value.shape, value.tobytes()
                weight = numpy_helper.from_array(value, f"weight_{len(weights)}")
                node.input[place] = weights.setdefault(content, weight).name
    outputs = [_with_shape(port, values[port.name]) for port in graph.output]
    lean = onnx.helper.make_graph(nodes, graph.name, graph.input, outputs, list(weights.values()))
    return onnx.helper.make_model(
        lean, opset_imports=model.opset_import, ir_version=model.ir_version
    )


def _with_shape(port: onnx.ValueInfoProto, values: Sequence[Array]) -> onnx.ValueInfoProto:
    """The tracer cannot follow shapes through the runtime's own operators."""
    sizes = zip(*(value.shape for value in values), strict=True)
    shape = [size[0] if len(set(size)) == 1 else "frames" for size in sizes]
    kind = onnx.helper.np_dtype_to_tensor_dtype(values[0].dtype)
    return onnx.helper.make_tensor_value_info(port.name, kind, shape)
