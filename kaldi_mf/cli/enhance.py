"""mf-enhance"""

from dataclasses import replace

from kaldi_mf.audio_filter import AudioFilter, audio_settings
from kaldi_mf.cli.inputs import CONF_OPTIONS, JOBS, SEGMENTS, Jobs
from kaldi_mf.cli.tool import Tool, Values, finish
from kaldi_mf.errors import MfError
from kaldi_mf.io.clashes import is_specifier, refuse_clashes
from kaldi_mf.io.tables.segments import utterance_table
from kaldi_mf.io.tables.writer import TableWriter
from kaldi_mf.jobs.enhancement import enhance_file, enhance_table
from kaldi_mf.jobs.inputs import AudioOptions
from kaldi_mf.network.architecture import GENTLE
from kaldi_mf.options import build
from kaldi_mf.pipeline.settings import ALL_OPTIONS, MASK_OPTIONS, RECONSTRUCTION_OPTIONS

_STRENGTH = {"strength": replace(ALL_OPTIONS["strength"], default=GENTLE)}


def run(values: Values, arguments: list[str]) -> int:
    """Enhances a table or a file."""
    source, target = arguments
    if is_specifier(source) != is_specifier(target):
        raise MfError("give two tables, such as scp:wav.scp and ark:out.ark, or two audio files")
    audio_filter = AudioFilter(audio_settings({"strength": GENTLE} | values))
    segments = build(AudioOptions, values).segments
    read = [source, segments, *audio_filter.settings.files.paths()]
    if is_specifier(source):
        table = utterance_table(source, segments)
        writer = TableWriter(target)
        refuse_clashes(read, writer.targets)
        done = enhance_table(audio_filter, table, writer, build(Jobs, values).nj)
        return finish(done, table.seen)
    if segments:
        raise MfError("--segments needs tables, such as scp:wav.scp and ark:out.ark")
    refuse_clashes(read, [target])
    enhance_file(audio_filter, source, target)
    return 0


main = Tool(
    "mf-enhance",
    """
    Take noise out of audio, for a recogniser that makes its own features. The arguments are two
    tables, as for wav-copy, or two files with - for a pipe. The output is WAV, with the input's
    rate, channels and number of samples. --online=true makes it a live filter. A model from
    mf-adapt needs the --config that it was adapted with.
    """,
    "<wav-rspecifier|wav-in> <wav-wspecifier|wav-out>",
    {
        "Options": _STRENGTH | SEGMENTS | JOBS,
        "Reconstruction options": RECONSTRUCTION_OPTIONS,
        "Mask options": MASK_OPTIONS,
    },
    run,
    CONF_OPTIONS,
)
