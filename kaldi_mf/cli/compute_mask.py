"""mf-compute-mask"""

from kaldi_mf.cli.extraction import extract
from kaldi_mf.cli.inputs import (
    AUDIO_OPTIONS,
    CONF_OPTIONS,
    JOBS,
    MASK_GROUPS,
    ORACLE_OPTIONS,
    SEGMENTS,
    STORED_FRONT_END,
    Inputs,
    input_option,
)
from kaldi_mf.cli.tool import Tool, Values


def run(values: Values, arguments: list[str]) -> int:
    form = values.get("input", "wav")
    inputs = Inputs("mfcc" if form == "mfcc" else "fbank", values, form, arguments[0])
    return extract(inputs, masks=arguments[1])


main = Tool(
    "mf-compute-mask",
    "Estimate which log-Mel cells are speech (1) and which are drowned in noise (0).",
    "<rspecifier> <mask-wspecifier>",
    {
        "Options": input_option("wav", "fbank", "mfcc") | SEGMENTS | JOBS,
        "Input options": AUDIO_OPTIONS | ORACLE_OPTIONS,
        **MASK_GROUPS,
        **STORED_FRONT_END,
    },
    run,
    CONF_OPTIONS,
)
