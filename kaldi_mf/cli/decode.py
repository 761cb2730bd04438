"""mf-decode"""

from collections.abc import Iterator

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.cli import models
from kaldi_mf.cli.tool import Tool, Values, finish
from kaldi_mf.errors import MfError, log
from kaldi_mf.gmm.adaptation import FmllrOptions, estimate_transforms
from kaldi_mf.gmm.diagonal import DiagonalScorer
from kaldi_mf.gmm.directory import read_recogniser
from kaldi_mf.gmm.recogniser import Recogniser
from kaldi_mf.gmm.search import Search
from kaldi_mf.gmm.speakers import BySpeaker
from kaldi_mf.io.clashes import refuse_clashes
from kaldi_mf.io.tables import Skip, Table, matrix_table
from kaldi_mf.io.writer import TableWriter
from kaldi_mf.options import Option, build, options_of
from kaldi_mf.progress import progress

_LOGLIKES = {"loglikes": Option(False, "The input is log-likelihoods, not features")}
_WRITE_TRANSFORMS = {
    "write_transforms": Option("", "Adapt any model, and write each speaker's transform here")
}
_LARGEST_FEATURE = 1e8


def _given(table: Table[Array], pdfs: int) -> Iterator[tuple[str, Array]]:
    for key, loglikes in progress(table, "Decoding", total=table.expected_size):
        if len(loglikes) and loglikes.shape[1] == pdfs:
            yield key, loglikes
            continue
        with table.entry(key):
            if not len(loglikes):
                raise Skip("it has no frames")
            raise MfError(f"it has {loglikes.shape[1]} columns, but the model has {pdfs} pdfs")


def _scored(
    table: Table[Array],
    recogniser: Recogniser,
    search: Search,
    values: Values,
    transform_writer: TableWriter | None,
) -> Iterator[tuple[str, Array]]:
    transforms = models.given_transforms(recogniser, values)
    stored: BySpeaker[Array] = BySpeaker(recogniser, models.read_speakers(values), transforms)
    for key, features in progress(table, "Reading", total=table.expected_size):
        with table.entry(key):
            if abs(features).max(initial=0) > _LARGEST_FEATURE:
                raise MfError(f"the features exceed {_LARGEST_FEATURE:g}")
            stored.add(key, features, features)
    if transforms is None and (recogniser.alignment_model or transform_writer):
        stored.transforms = estimate_transforms(stored, search, build(FmllrOptions, values))
    if transform_writer and stored.transforms:
        with transform_writer:
            for speaker, transform in stored.transforms.items():
                transform_writer.write_matrix(speaker, transform.astype(np.float32))
    scorer = DiagonalScorer(recogniser.model)
    for key, features, chain in progress(stored, "Decoding"):
        yield key, scorer(chain(features))


def run(values: Values, arguments: list[str]) -> int:
    """Searches the graph with each utterance's log-likelihoods, given or computed."""
    directory, source, target = arguments
    transform_target = values.get("write_transforms")
    if values.get("loglikes") and (values.get("transforms") or transform_target):
        raise MfError("transforms apply to features; with --loglikes, give them to the scorer")
    table = matrix_table(source)
    writer = TableWriter(target)
    transform_writer = TableWriter(transform_target) if transform_target else None
    targets = writer.targets + (transform_writer.targets if transform_writer else [])
    refuse_clashes([source, *models.model_files(directory, values)], targets)
    recogniser = read_recogniser(directory, values.get("graph_dir", ""))
    search = models.open_search(directory, recogniser, values)
    scoreboard = models.open_scoreboard(values)
    if values.get("loglikes"):
        entries = _given(table, recogniser.model.num_pdfs)
    else:
        entries = _scored(table, recogniser, search, values, transform_writer)
    done = 0
    with writer:
        for key, loglikes in entries:
            hypothesis = search(loglikes)
            writer.write_text(key, " ".join(hypothesis))
            scoreboard.add(key, hypothesis)
            done += 1
            log.debug("%s %s", key, " ".join(hypothesis))
    scoreboard.report()
    return finish(done, table.seen)


main = Tool(
    "mf-decode",
    """
    Recognise features with a Kaldi GMM model, with no Kaldi installed. It applies CMVN and
    deltas or LDA as steps/decode.sh does, and writes the best path's words. For a model with
    final.alimdl it first estimates fMLLR, as steps/decode_fmllr.sh does.
    """,
    "<model-dir> <rspecifier> <text-wspecifier>",
    {
        "Options": _LOGLIKES | models.SPEAKERS | models.SEARCH_OPTIONS,
        "Speaker adaptation options": models.TRANSFORMS
        | _WRITE_TRANSFORMS
        | options_of(FmllrOptions),
    },
    run,
)
