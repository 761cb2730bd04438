"""WAV files, written a block at a time."""

import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.atomic import whole_file
from kaldi_mf.io.audio.wav import FLOAT, PCM
from kaldi_mf.io.streams import Sink, is_file_name

_UNKNOWN_SIZE = 0x7FFFF000  # What sox writes to a pipe; Kaldi then reads to the end.
_MOST_BYTES = 0x7FFE0000  # Readers take more than this for a placeholder.


@dataclass(frozen=True)
class SampleFormat:
    """How a WAV file stores a sample."""

    tag: int = PCM
    bits: int = 16

    def encode(self, samples: Array) -> bytes:
        """From the int16 scale."""
        if self.tag == FLOAT:
            return (samples / np.float32(32768)).astype("<f4").tobytes()
        limit = 2 ** (self.bits - 1)
        whole = np.round(samples.astype(float) * (limit / 32768)).clip(-limit, limit - 1)
        low_first = whole.astype("<i4", order="C").reshape(-1, 1).view(np.uint8)
        return low_first[:, : self.bits // 8].tobytes()


INT16 = SampleFormat()


def wav_header(rate: int, length: int | None, channels: int, form: SampleFormat = INT16) -> bytes:
    """`length` counts the samples of a channel, if that is known."""
    width = channels * form.bits // 8
    size = _UNKNOWN_SIZE if length is None or length * width >= _MOST_BYTES else length * width
    layout = struct.pack("<HHIIHH", form.tag, channels, rate, rate * width, width, form.bits)
    chunks = b"WAVEfmt " + struct.pack("<I", len(layout)) + layout + b"data"
    return b"RIFF" + struct.pack("<I", len(chunks) + 4 + size) + chunks + struct.pack("<I", size)


def wav_pieces(
    blocks: Iterable[Array], rate: int, length: int, channels: int, form: SampleFormat = INT16
) -> Iterator[bytes]:
    """From blocks of samples × channels."""
    yield wav_header(rate, length, channels, form)
    yield from map(form.encode, blocks)


def encode_wav(samples: Array, rate: int) -> bytes:
    """A 16-bit WAV file of one channel."""
    return b"".join(wav_pieces([samples], rate, len(samples), channels=1))


def write_recording(
    place: str,
    blocks: Iterable[Array],
    rate: int,
    length: int | None,
    channels: int,
    form: SampleFormat,
) -> None:
    """A pipe gets each block at once. A file appears whole, with its true length, or not at all."""
    header = wav_header(rate, length, channels, form)
    if not is_file_name(place) or (os.path.exists(place) and not os.path.isfile(place)):
        with closing(Sink(place)) as sink:
            sink.write(chain([header], map(form.encode, blocks)))
        return
    with whole_file(place) as file:
        file.write(header)
        written = 0
        for block in blocks:
            file.write(form.encode(block))
            written += len(block)
        file.seek(0)
        file.write(wav_header(rate, written, channels, form))
