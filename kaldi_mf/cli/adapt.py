"""mf-adapt"""

import time
from dataclasses import dataclass, replace

import numpy as np

from kaldi_mf.cli import models
from kaldi_mf.cli.inputs import CONF_OPTIONS
from kaldi_mf.cli.tool import Tool, Values, finish
from kaldi_mf.cli.training import NetworkOptions, check_target, starting_weights
from kaldi_mf.errors import MfError, log
from kaldi_mf.frontend.context import Moments
from kaldi_mf.frontend.framing import count_frames
from kaldi_mf.frontend.options import FrontOptions
from kaldi_mf.frontend.sources import AudioSource
from kaldi_mf.gmm.diagonal import DiagonalScorer
from kaldi_mf.gmm.model import AcousticModel
from kaldi_mf.gmm.recogniser import Recogniser
from kaldi_mf.io.streams import naming
from kaldi_mf.io.tables import integer_table
from kaldi_mf.masks.neural_layers import model_kind
from kaldi_mf.options import build, option, options_of
from kaldi_mf.pipeline import FRONT_OPTIONS, Pipeline
from kaldi_mf.store import BUILT_IN, StoredModel
from kaldi_mf.training.corpus import Corpus, read_corpus

_RATE = 1.5e-3
_WORST_MEAN_RANK = 0.15  # The share of pdfs that beat the aligned one.


@dataclass(frozen=True)
class BackEnd:
    model_dir: str = option("", "Kaldi GMM model directory to train through; it is only read")
    ali: str = option("", "That model's alignments of the data, as 'ark:gunzip -c ali.*.gz|'")


def _aligned(corpus: Corpus, rspecifier: str, model: AcousticModel, front: FrontOptions) -> Corpus:
    table, kept = integer_table(rspecifier), {}
    utterances = dict(zip(corpus.keys, corpus.speech, strict=True))
    for key, alignment in table:
        if utterance := utterances.get(key):
            with naming(table.name, f"key {key}"):
                frames = count_frames(len(utterance.samples), front)
                if len(alignment) != frames:
                    raise MfError(f"the alignment has {len(alignment)} frames, the audio {frames}")
                kept[key] = replace(utterance, pdfs=model.aligned_pdfs(alignment))
    if len(kept) < len(utterances) / 2:
        raise MfError(f"{table.name} aligns only {len(kept)} of the {len(utterances)} utterances")
    if len(kept) < len(utterances):
        log.warning(
            "%d utterances have no alignment, and are left out", len(utterances) - len(kept)
        )
    return Corpus(list(kept), list(kept.values()), corpus.noises)


def _check_fit(corpus: Corpus, recogniser: Recogniser, pipeline: Pipeline) -> None:
    """Another model's alignments can have the right lengths and range, but not the right sounds."""
    scorer, ranks = DiagonalScorer(recogniser.model), []
    for utterance in corpus.speech[:: 1 + len(corpus.speech) // 20]:
        source = AudioSource(pipeline.front, utterance.samples[: 30 * utterance.rate])
        features, moments = pipeline.features(pipeline.run(source, method="none")), Moments()
        moments.add(features)
        likes = scorer(recogniser.model_input(recogniser.normaliser(moments)(features)))
        assert utterance.pdfs is not None
        aligned = np.take_along_axis(likes, utterance.pdfs[: len(likes), None], axis=1)
        ranks.append((likes > aligned).mean(axis=1))
    if np.concatenate(ranks).mean() > _WORST_MEAN_RANK:
        raise MfError(
            "the model does not hear in the audio what --ali says; "
            "check that the alignments, --model-dir and --config belong together"
        )


def run(values: Values, arguments: list[str]) -> int:
    started = time.monotonic()
    data_dir, target = arguments
    own, options = build(BackEnd, values), build(NetworkOptions, values)
    if bool(own.model_dir) != bool(own.ali):
        raise MfError("--model-dir and --ali go together: give both or neither")
    read = [own.ali, options.mask_model, *models.model_files(own.model_dir or data_dir, values)]
    check_target(target, data_dir, read)
    recogniser, kind = None, "fbank"
    if own.model_dir:
        recogniser, kind, values = models.open_model(own.model_dir, values)
    pipeline = Pipeline(kind, {name: values[name] for name in FRONT_OPTIONS.keys() & values})
    front = pipeline.front
    corpus = read_corpus(data_dir, options.noise, front.options)
    seen = len(corpus.speech)
    if recogniser:
        corpus = _aligned(corpus, own.ali, recogniser.model, front.options)
        _check_fit(corpus, recogniser, pipeline)

    from kaldi_mf.training import fit, neural

    path = options.mask_model or str(BUILT_IN / f"{model_kind(options.online)}.npz")
    seconds = 60 * options.minutes - (time.monotonic() - started)
    weights = neural.adapt(
        corpus,
        front,
        starting_weights(path, front.options, options.online),
        fit.Schedule(options.learning_rate or _RATE, seconds, options.steps),
        online=options.online,
        back_end=(recogniser, pipeline.output) if recogniser else None,
        compiled=options.compile,
    )
    StoredModel(model_kind(options.online), front.options, weights).save(target)
    return finish(len(corpus.speech), seen)


main = Tool(
    "mf-adapt",
    """
    Fit the mask network to a clean training directory and a folder of noise; use the result
    with --mask-model. It holds out some speakers, and keeps the weights that serve them best.
    """,
    "<data-dir> <mask-model-out>",
    {
        "Options": options_of(NetworkOptions, BackEnd) | models.MODEL_FEATS,
        "Front end options": FRONT_OPTIONS,
    },
    run,
    CONF_OPTIONS,
)
