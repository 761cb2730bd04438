"""mf-enhance"""

import re
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace

from kaldi_mf.audio_filter import AudioFilter
from kaldi_mf.cli.inputs import CONF_OPTIONS, JOBS, SEGMENTS
from kaldi_mf.cli.tool import Tool, Values, finish
from kaldi_mf.cli.workers import Workers
from kaldi_mf.errors import MfError, log
from kaldi_mf.io.audio import Audio
from kaldi_mf.io.clashes import refuse_clashes
from kaldi_mf.io.segments import utterance_table
from kaldi_mf.io.streams import display, naming, open_input
from kaldi_mf.io.wav_blocks import BlockReader, SpooledAudio
from kaldi_mf.io.wav_writing import wav_pieces, write_recording
from kaldi_mf.io.writer import TableWriter
from kaldi_mf.network.architecture import GENTLE
from kaldi_mf.pipeline import ALL_OPTIONS, MASK_OPTIONS, RECONSTRUCTION_OPTIONS
from kaldi_mf.progress import progress

_TABLE = re.compile(r"(\w+,)*(ark|scp)(,\w+)*:")
_STRENGTH = {"strength": replace(ALL_OPTIONS["strength"], default=GENTLE)}


def _enhance_table(audio_filter: AudioFilter, values: Values, source: str, target: str) -> int:
    segments, jobs = values.get("segments", ""), values.get("nj", 1)
    table, writer = utterance_table(source, segments), TableWriter(target)
    refuse_clashes([source, segments, *_model_files(values)], writer.targets)

    def work(audio: Audio) -> Iterable[bytes]:
        blocks = audio_filter.blocks(audio.samples, audio.rate)
        pieces = wav_pieces(blocks, audio.rate, *audio.samples.shape)
        return list(pieces) if jobs > 1 else pieces

    count = 0
    with Workers(work, jobs) as workers, writer:
        entries = ((key, audio, int(100 * audio.duration)) for key, audio in table)
        for key, pieces in progress(workers.map(entries), "enhancing", total=table.expected_size):
            if isinstance(pieces, MfError):
                with table.entry(key):
                    raise pieces
                continue
            writer.write(key, pieces)
            count += 1
            log.debug("Processed key %s", key)
    return finish(count, table.seen)


def _enhance_file(audio_filter: AudioFilter, values: Values, source: str, target: str) -> int:
    if values.get("segments"):
        raise MfError("--segments needs tables, such as scp:wav.scp and ark:out.ark")
    refuse_clashes([source, *_model_files(values)], [target])
    with naming(display(source)), open_input(source) as stream:
        reader = BlockReader(stream, display(source))
        rate, channels, form = reader.rate, reader.channels, reader.sample_format
        if values.get("online"):
            blocks = audio_filter.live(reader, rate, channels)
            write_recording(target, blocks, rate, None, channels, form)
            return 0
        audio_filter.pipeline(rate)
        spooled = SpooledAudio(reader, channels)
    with closing(spooled):
        blocks = audio_filter.blocks(spooled, rate)
        write_recording(target, blocks, rate, spooled.shape[0], channels, form)
    return 0


def _model_files(values: Values) -> list[str]:
    return [values.get(name, "") for name in ("config", "prior", "mask_model")]


def run(values: Values, arguments: list[str]) -> int:
    source, target = arguments
    if bool(_TABLE.match(source)) != bool(_TABLE.match(target)):
        raise MfError("give two tables, such as scp:wav.scp and ark:out.ark, or two audio files")
    settings = {name: value for name, value in values.items() if name in ALL_OPTIONS}
    audio_filter = AudioFilter({"strength": GENTLE} | settings)
    enhance = _enhance_table if _TABLE.match(source) else _enhance_file
    return enhance(audio_filter, values, source, target)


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
