"""mf-export-onnx"""

from dataclasses import dataclass

from kaldi_mf.atomic import check_writable, whole_file
from kaldi_mf.cli.inputs import CONF_OPTIONS
from kaldi_mf.cli.tool import Tool, Values
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.options import FrontOptions
from kaldi_mf.io.clashes import refuse_clashes
from kaldi_mf.options import build, option, options_of
from kaldi_mf.pipeline.settings import NamedFiles


@dataclass(frozen=True)
class Export:
    """Which network is exported, and from where it starts."""

    input: str = option("wav", "What the graph takes: samples or log-Mel", choices=("wav", "fbank"))
    online: bool = option(False, "Export the low-latency network, which carries a state")
    mask_model: str = option("", "File from mf-adapt or mf-train-mask; by default the built-in")


def run(values: Values, arguments: list[str]) -> int:
    """Writes the graph whole, or not at all."""
    from kaldi_mf.network.export import standalone_graph
    from kaldi_mf.network.storing import exportable_network

    (target,) = arguments
    own = build(Export, values)
    refuse_clashes(build(NamedFiles, values).paths(), [target])
    check_writable(target)
    front = FrontEnd(build(FrontOptions, values))
    network = exportable_network(own.mask_model, front.options, own.online)
    graph = standalone_graph(network, front, from_audio=own.input == "wav")
    with whole_file(target) as file:
        file.write(graph)
    return 0


main = Tool(
    "mf-export-onnx",
    "Write the mask network and a front end as one ONNX graph, which gives enhanced log-Mel.",
    "<onnx-out>",
    {"Options": options_of(Export), "Front end options": options_of(FrontOptions)},
    run,
    CONF_OPTIONS,
)
