"""mf-gmm-compute-likes"""

from kaldi_mf.cli import models
from kaldi_mf.cli.inputs import CONF_OPTIONS, Inputs
from kaldi_mf.cli.tool import Tool, Values, finish
from kaldi_mf.errors import log
from kaldi_mf.io.clashes import refuse_clashes
from kaldi_mf.io.writer import TableWriter
from kaldi_mf.pipeline import FRONT_OPTIONS, MASK_OPTIONS, RECONSTRUCTION_OPTIONS


def run(values: Values, arguments: list[str]) -> int:
    directory, features, masks, target = arguments
    recogniser, kind, values = models.open_model(directory, values)
    inputs, writer = Inputs(kind, values, "fbank", features, masks), TableWriter(target)
    refuse_clashes(inputs.files + models.model_files(directory, values), writer.targets)
    scorer = models.marginal_scorer(recogniser, inputs.pipeline)
    results = models.reconstruct_all(inputs, recogniser, "none" if scorer.mode == "none" else "")
    count = 0
    with writer:
        for key, result, normaliser in results:
            writer.write_blocks(key, len(result.noisy), scorer(result, normaliser))
            count += 1
            log.debug("Processed key %s", key)
    return finish(count, inputs.table.seen)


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
