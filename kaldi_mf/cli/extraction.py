"""The loop of the tools that turn each utterance into features, a mask, or both."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

from kaldi_mf.arrays import Array
from kaldi_mf.cli.inputs import (
    AUDIO_OPTIONS,
    JOBS,
    ORACLE_OPTIONS,
    OUTPUT_FORMAT,
    PIPELINE_GROUPS,
    SEGMENTS,
    Inputs,
    Job,
)
from kaldi_mf.cli.tool import Tool, Values, finish
from kaldi_mf.cli.workers import Workers
from kaldi_mf.errors import MfError, log
from kaldi_mf.frontend.pitch import append_pitch
from kaldi_mf.io.audio import Audio
from kaldi_mf.io.clashes import refuse_clashes
from kaldi_mf.io.matrices import encode_htk
from kaldi_mf.io.writer import TableWriter
from kaldi_mf.options import Option
from kaldi_mf.pipeline import FRONT_OPTIONS
from kaldi_mf.progress import progress

WRITE_MASK = {"write_mask": Option("", "Also write the masks to this wspecifier")}
_WRITE_DURATION = {"write_utt2dur": Option("", "Also write the durations to this wspecifier")}
_HTK_KINDS = {"mfcc": 0o6, "fbank": 0o7}
_HTK_ENERGY = 0o100
_HTK_C0 = 0o20000


@dataclass(frozen=True)
class _Done:
    features: Array | None
    mask: Array | None
    duration: float


def _write_features(writer: TableWriter, key: str, features: Array, inputs: Inputs) -> None:
    if inputs.values.get("output_format") == "htk" and inputs.form == "wav":
        pipeline = inputs.pipeline
        qualifier = _HTK_ENERGY if pipeline.output.options.use_energy else _HTK_C0
        parameter_kind = _HTK_KINDS[inputs.kind] | qualifier
        writer.write(key, encode_htk(features, pipeline.front.options.frame_shift, parameter_kind))
    else:
        writer.write_matrix(key, features)


def _compute(inputs: Inputs, job: Job, *, want_features: bool, want_mask: bool) -> _Done:
    duration = job.mixture.duration if isinstance(job.mixture, Audio) else 0.0
    if not want_features:
        result = inputs.run(job, want_mask=want_mask, method="none")
        return _Done(None, result.mask, duration)
    result = inputs.run(job, want_mask=want_mask)
    features = inputs.pipeline_for(job).features(result)
    return _Done(append_pitch(features, job.pitch), result.mask if want_mask else None, duration)


def extract(inputs: Inputs, features: str = "", masks: str = "", durations: str = "") -> int:
    """Writes to whichever of the three wspecifiers are given, and returns the exit status."""
    feature_writer = TableWriter(features) if features else None
    mask_writer = TableWriter(masks) if masks else None
    duration_writer = TableWriter(durations) if durations else None
    writers = [writer for writer in (feature_writer, mask_writer, duration_writer) if writer]
    refuse_clashes(inputs.files, [place for writer in writers for place in writer.targets])
    inputs.prepare(reconstructs=bool(features))

    work = partial(_compute, inputs, want_features=bool(features), want_mask=bool(masks))
    title = "Features" if features else "Masks"
    count = 0
    with Workers(work, inputs.values.get("nj", 1)) as workers, ExitStack() as stack:
        for writer in writers:
            stack.enter_context(writer)
        for key, done in progress(workers.map(inputs), title, total=inputs.table.expected_size):
            if isinstance(done, MfError):
                with inputs.table.entry(key):
                    raise done
                continue
            if feature_writer and done.features is not None:
                _write_features(feature_writer, key, done.features, inputs)
            if mask_writer and done.mask is not None:
                mask_writer.write_matrix(key, done.mask)
            if duration_writer:
                duration_writer.write_real(key, done.duration)
            count += 1
            log.debug("Processed key %s", key)
    return finish(count, inputs.table.seen)


def feature_tool(kind: str) -> Tool:
    """mf-compute-mfcc-feats or mf-compute-fbank-feats."""

    def run(values: Values, arguments: list[str]) -> int:
        source, target = arguments
        inputs = Inputs(kind, values, "wav", source)
        masks = values.get("write_mask", "")
        durations = values.get("write_utt2dur", "")
        return extract(inputs, target, masks, durations)

    use_energy = replace(FRONT_OPTIONS["use_energy"], default=kind == "mfcc", default_text="")
    groups = {
        "Options": SEGMENTS | WRITE_MASK | JOBS,
        "Input options": AUDIO_OPTIONS | ORACLE_OPTIONS,
        "Output options": _WRITE_DURATION | OUTPUT_FORMAT,
        **PIPELINE_GROUPS,
        "Front end options": FRONT_OPTIONS | {"use_energy": use_energy},
    }
    return Tool(
        f"mf-compute-{kind}-feats",
        f"Kaldi's compute-{kind}-feats, robust to noise. --reconstruct=none gives Kaldi's numbers.",
        "<wav-rspecifier> <feats-wspecifier>",
        groups,
        run,
    )
