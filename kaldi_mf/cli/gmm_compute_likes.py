"""mf-gmm-compute-likes"""

from kaldi_mf.cli import models
from kaldi_mf.cli.inputs import CONF_OPTIONS, Inputs
from kaldi_mf.cli.tool import Tool, Values, finish
from kaldi_mf.errors import log
from kaldi_mf.gmm.speakers import BySpeaker
from kaldi_mf.io.clashes import refuse_clashes
from kaldi_mf.io.writer import TableWriter
from kaldi_mf.pipeline import FRONT_OPTIONS, MASK_OPTIONS, RECONSTRUCTION_OPTIONS
from kaldi_mf.progress import progress
from kaldi_mf.result import Result


def run(values: Values, arguments: list[str]) -> int:
    """Reconstructs every utterance first, for CMVN, and then scores them."""
    directory, features, masks, target = arguments
    recogniser, kind, values = models.open_model(directory, values)
    inputs = Inputs(kind, values, "fbank", features, masks)
    writer = TableWriter(target)
    refuse_clashes(inputs.files + models.model_files(directory, values), writer.targets)
    scorer = models.open_scorer(recogniser, inputs.pipeline, values)

    results: BySpeaker[Result] = BySpeaker(recogniser, models.read_speakers(values))
    models.reconstruct_all(inputs, results, method="" if scorer.reconstructs else "none")
    with writer:
        for key, result, chain in progress(results, "Scoring"):
            writer.write_blocks(key, len(result.noisy), scorer(result, chain))
            log.debug("Processed key %s", key)
    return finish(len(results), inputs.table.seen)


main = Tool(
    "mf-gmm-compute-likes",
    """
    Score a Kaldi GMM model with the drowned cells integrated out. Writes unscaled frames x pdfs
    log-likelihoods, for latgen-faster-mapped or mf-decode --loglikes. The input is log-Mel even
    for an MFCC model. Pass the model's --config, unless mfcc.conf or fbank.conf is beside it.
    """,
    "<model-dir> <fbank-rspecifier> <mask-rspecifier> <loglikes-wspecifier>",
    {
        "Options": models.MODEL_FEATS | models.SPEAKERS | models.SCORING_OPTIONS,
        "Reconstruction options, for CMVN, deltas and uncertainty": RECONSTRUCTION_OPTIONS
        | {"mask_threshold": MASK_OPTIONS["mask_threshold"]},
        "Front end options": FRONT_OPTIONS,
    },
    run,
    CONF_OPTIONS,
)
