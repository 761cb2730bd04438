"""mf-reconstruct-feats"""

from kaldi_mf.cli.extraction import WRITE_MASK, extract
from kaldi_mf.cli.inputs import (
    CONF_OPTIONS,
    JOBS,
    ORACLE_OPTIONS,
    PIPELINE_GROUPS,
    STORED_FRONT_END,
    Inputs,
    input_option,
)
from kaldi_mf.cli.tool import Tool, Values
from kaldi_mf.errors import log
from kaldi_mf.frontend.outputs import FEATURE_KINDS
from kaldi_mf.options import Option

_OUTPUT = {"output": Option("fbank", "The features to write", choices=FEATURE_KINDS)}


def run(values: Values, arguments: list[str]) -> int:
    source, *masks, target = arguments
    kind = values.get("output", "fbank")
    form = values.get("input", "fbank")
    inputs = Inputs(kind, values, form, source, *masks)
    if values.get("reconstruct") == "none" and "config" in values:
        log.warning("--reconstruct=none leaves the noise in; --reconstruct=auto overrides that")
    return extract(inputs, target, values.get("write_mask", ""))


main = Tool(
    "mf-reconstruct-feats",
    """
    Reconstruct stored log-Mel features. With no masks given, it estimates them.
    Pass the --config that the features were made with.
    """,
    "<fbank-rspecifier> [<mask-rspecifier>] <feats-wspecifier>",
    {
        "Options": _OUTPUT | input_option("fbank", "mfcc") | WRITE_MASK | ORACLE_OPTIONS | JOBS,
        **PIPELINE_GROUPS,
        **STORED_FRONT_END,
    },
    run,
    CONF_OPTIONS,
)
