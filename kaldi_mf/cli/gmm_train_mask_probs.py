"""mf-gmm-train-mask-probs"""

from kaldi_mf.atomic import check_writable
from kaldi_mf.cli import models
from kaldi_mf.cli.inputs import CONF_OPTIONS, Inputs
from kaldi_mf.cli.tool import Tool, Values, finish
from kaldi_mf.errors import MfError
from kaldi_mf.gmm.mask_probs import MaskCounts
from kaldi_mf.io.clashes import refuse_clashes
from kaldi_mf.io.tables import Skip, integer_table
from kaldi_mf.pipeline import FRONT_OPTIONS, MASK_OPTIONS, RECONSTRUCTION_OPTIONS


def run(values: Values, arguments: list[str]) -> int:
    directory, features, masks, ali, target = arguments
    recogniser, kind, values = models.open_model(directory, values)
    inputs, alignments = Inputs(kind, values, "fbank", features, masks), integer_table(ali)
    refuse_clashes([ali, *inputs.files, *models.model_files(directory, values)], [target])
    check_writable(target)
    pipeline, count = inputs.pipeline, 0
    counts = MaskCounts(recogniser.model, len(pipeline.front.centres))
    for key, result, normaliser in models.reconstruct_all(inputs, recogniser):
        with inputs.table.entry(key):
            if (alignment := alignments.get(key)) is None:
                raise Skip(f"{alignments.name} has no alignment for it")
            if len(alignment) != len(result.noisy):
                raise MfError(f"it has {len(result.noisy)} frames, its alignment {len(alignment)}")
            assert result.mask is not None
            static = normaliser(pipeline.output(result.log_mel, result.log_energy))
            pdfs = recogniser.model.aligned_pdfs(alignment)
            counts.add(recogniser.model_input(static), pdfs, result.mask > pipeline.threshold)
            count += 1
    alignments.finish()
    if count:
        counts.stored(pipeline.front.options).save(target)
    return finish(count, inputs.table.seen)


main = Tool(
    "mf-gmm-train-mask-probs",
    """
    Learn which channels each Gaussian expects to be reliable, for mf-gmm-compute-likes
    --mask-probs. Give it noisy copies of training speech, their masks, and the alignments.
    """,
    "<model-dir> <fbank-rspecifier> <mask-rspecifier> <ali-rspecifier> <mask-probs-out>",
    {
        "Options": models.MODEL_FEATS
        | models.SPEAKERS
        | {"mask_threshold": MASK_OPTIONS["mask_threshold"]},
        "Reconstruction options": RECONSTRUCTION_OPTIONS,
        "Front end options": FRONT_OPTIONS,
    },
    run,
    CONF_OPTIONS,
)
