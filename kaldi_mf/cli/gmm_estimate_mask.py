"""mf-gmm-estimate-mask"""

from dataclasses import replace

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.cli import models
from kaldi_mf.cli.inputs import CONF_OPTIONS, Inputs
from kaldi_mf.cli.tool import Tool, Values, finish
from kaldi_mf.errors import MfError, log
from kaldi_mf.frontend.analysis import Observation
from kaldi_mf.gmm.joint import JointEstimator, JointOptions
from kaldi_mf.gmm.recogniser import Normaliser
from kaldi_mf.io.clashes import refuse_clashes
from kaldi_mf.io.writer import TableWriter
from kaldi_mf.masks.confidence import ConfidenceMask
from kaldi_mf.masks.noise import NoiseTracker
from kaldi_mf.options import build, options_of
from kaldi_mf.pipeline import FRONT_OPTIONS, RECONSTRUCTION_OPTIONS
from kaldi_mf.result import Result

_DEFAULTS = {"marginalise": "bounded"}


def run(values: Values, arguments: list[str]) -> int:
    directory, features, mask_target, text_target = arguments
    recogniser, kind, values = models.open_model(directory, values)
    if recogniser.transform is not None:
        raise MfError(
            "an LDA model (final.mat) has no log-Mel form; use a model with deltas, "
            "or mf-compute-mask and mf-gmm-compute-likes --marginalise=uncertainty"
        )
    values = _DEFAULTS | values | {"mask": "confidence", "mask_model": "", "online": False}
    inputs = Inputs(kind, values, "fbank", features)
    masks, texts = TableWriter(mask_target), TableWriter(text_target)
    refuse_clashes(
        inputs.files + models.model_files(directory, values), masks.targets + texts.targets
    )
    pipeline, board = inputs.pipeline, models.Scoreboard(values)
    scorer = models.marginal_scorer(recogniser, pipeline)
    search = models.open_search(directory, recogniser, values)
    joint = JointEstimator(scorer, search, build(JointOptions, values))
    start = pipeline.estimator
    assert isinstance(start, ConfidenceMask)

    def first_mask(result: Result, normaliser: Normaliser) -> Array:
        """The model's intervals need CMVN, which a pass with the prior's has just provided."""
        form, above = scorer.form(result, normaliser), start.above_floor(Observation(result.noisy))
        mask = start.under_model(result.noisy, above, form.means(slice(None)), form.variances())
        return mask.astype(np.float32)

    def next_mask(result: Result, normaliser: Normaliser) -> Array:
        """Noise that happens to fit a state is still noise, so the floor keeps its say."""
        above = start.above_floor(Observation(result.noisy))
        return start.where_active(joint(result, normaliser) & above).astype(np.float32)

    results = models.reconstruct_all(inputs, recogniser)
    for step in [first_mask] + [next_mask] * joint.options.num_iters:
        earlier, results = results, models.BySpeaker(recogniser, results.speakers)
        for key, result, normaliser in earlier:
            with inputs.table.entry(key):
                heard = Observation(result.noisy, result.noisy_energy)
                result = pipeline.restore(
                    heard, step(result, normaliser), pipeline.method_for(None)
                )
                results.add(key, result, pipeline.output(result.log_mel, result.log_energy))
    count = 0
    with masks, texts:
        for key, result, normaliser in results:
            assert result.mask is not None
            hypothesis = search(np.concatenate(list(scorer(result, normaliser))))
            masks.write_matrix(key, result.mask)
            texts.write_text(key, " ".join(hypothesis))
            board.add(key, hypothesis)
            count += 1
            log.debug("%s %s", key, " ".join(hypothesis))
    board.report()
    return finish(count, inputs.table.seen)


main = Tool(
    "mf-gmm-estimate-mask",
    "Estimate masks and transcripts together, by generalised EM under a Kaldi GMM model.",
    "<model-dir> <fbank-rspecifier> <mask-wspecifier> <text-wspecifier>",
    {
        "Options": models.MODEL_FEATS | models.SPEAKERS | options_of(JointOptions),
        "Starting mask options": options_of(ConfidenceMask, NoiseTracker),
        "Search options": models.SEARCH_OPTIONS,
        "Scoring options": {
            name: replace(spec, default=_DEFAULTS.get(name, spec.default))
            for name, spec in models.SCORING_OPTIONS.items()
        },
        "Reconstruction options": RECONSTRUCTION_OPTIONS,
        "Front end options": FRONT_OPTIONS,
    },
    run,
    CONF_OPTIONS,
)
