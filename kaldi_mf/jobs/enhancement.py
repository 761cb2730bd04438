"""Audio to cleaner audio, for a table, a file or a pipe."""

from collections.abc import Iterable
from contextlib import closing

from kaldi_mf.audio_filter import AudioFilter
from kaldi_mf.errors import log
from kaldi_mf.io.audio import Audio
from kaldi_mf.io.audio.blocks import BlockReader, SpooledAudio
from kaldi_mf.io.audio.writing import wav_pieces, write_recording
from kaldi_mf.io.streams import display, naming, open_input
from kaldi_mf.io.tables import Table
from kaldi_mf.io.tables.writer import TableWriter
from kaldi_mf.jobs.workers import Workers, without_failures
from kaldi_mf.progress import progress


def enhance_table(
    audio_filter: AudioFilter, table: Table[Audio], writer: TableWriter, processes: int
) -> int:
    """Writes each entry as 16-bit WAV, and returns how many were done."""

    def work(audio: Audio) -> Iterable[bytes]:
        blocks = audio_filter.blocks(audio.samples, audio.rate)
        pieces = wav_pieces(blocks, audio.rate, *audio.samples.shape)
        return list(pieces) if processes > 1 else pieces

    count = 0
    with Workers(work, processes) as workers, writer:
        entries = ((key, audio, int(100 * audio.duration)) for key, audio in table)
        results = progress(workers.map(entries), "Enhancing", total=table.expected_size)
        for key, pieces in without_failures(results, table):
            writer.write(key, pieces)
            count += 1
            log.debug("Processed key %s", key)
    return count


def enhance_file(audio_filter: AudioFilter, source: str, target: str) -> None:
    """Online, the audio passes through as it comes. Offline it waits on disk, not in memory."""
    with naming(display(source)), open_input(source) as stream:
        reader = BlockReader(stream, display(source))
        rate = reader.rate
        if audio_filter.settings.online:
            blocks = audio_filter.live(reader, rate, reader.channels)
            write_recording(target, blocks, rate, None, reader.channels, reader.sample_format)
            return
        audio_filter.pipeline(rate)  # A bad rate or model fails before all is read.
        spooled = SpooledAudio(reader, reader.channels)
    with closing(spooled):
        blocks = audio_filter.blocks(spooled, rate)
        length = spooled.shape[0]
        write_recording(target, blocks, rate, length, reader.channels, reader.sample_format)
