"""mf-train-prior"""

from collections.abc import Iterator
from itertools import chain

from kaldi_mf.arrays import Array
from kaldi_mf.atomic import check_writable
from kaldi_mf.cli.inputs import CONF_OPTIONS, STORED_FRONT_END, Inputs, input_option
from kaldi_mf.cli.tool import Tool, Values, finish
from kaldi_mf.errors import MfError
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.io.clashes import refuse_clashes
from kaldi_mf.options import Option, build, options_of
from kaldi_mf.progress import progress
from kaldi_mf.training.priors import PriorTrainer

PORTABLE = {"portable": Option(False, "Let the model serve any front end, as the built-in ones do")}


def run(values: Values, arguments: list[str]) -> int:
    source, target = arguments
    form = values.get("input", "fbank")
    plain = values | {
        "mask": "neural",
        "mask_model": "",
        "prior": "",
        "lsa": False,
        "peak_isolation": False,
    }
    inputs = Inputs("mfcc" if form == "mfcc" else "fbank", plain, form, source)
    refuse_clashes(inputs.files, [target])
    check_writable(target)
    fronts: list[FrontEnd] = []

    def utterances() -> Iterator[Array]:
        for key, job, _ in progress(inputs, "Reading", total=inputs.table.expected_size):
            log_mel = None
            with inputs.table.entry(key):
                front = inputs.pipeline_for(job).front
                if fronts and len(front.centres) != len(fronts[0].centres):
                    raise MfError("it has another number of columns than those before it")
                log_mel = inputs.run(job, method="none").noisy
            if log_mel is not None:
                fronts.append(front)
                yield log_mel

    rest = utterances()
    if (first := next(rest, None)) is None:
        return finish(0, inputs.table.seen)
    model = build(PriorTrainer, values)(chain([first], rest), fronts[0])
    (model.made_portable() if values.get("portable") else model).save(target)
    return finish(len(fronts), inputs.table.seen)


main = Tool(
    "mf-train-prior",
    "Train a prior on a recipe's own clean log-Mel. Pass the --config that it was made with.",
    "<fbank-rspecifier> <prior-out>",
    {
        "Options": options_of(PriorTrainer) | input_option("fbank", "wav", "mfcc") | PORTABLE,
        **STORED_FRONT_END,
    },
    run,
    CONF_OPTIONS,
)
