"""One recording, a block at a time: as it arrives, or back from a temporary file."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any, cast

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.errors import MfError, log
from kaldi_mf.io.audio import reading
from kaldi_mf.io.audio.decoding import decode
from kaldi_mf.io.audio.wav import (
    A_LAW,
    FLOAT,
    MU_LAW,
    PCM,
    WAV_MAGICS,
    WavHeader,
    read_wav_header,
    wav_file,
)
from kaldi_mf.io.audio.writing import INT16, SampleFormat
from kaldi_mf.io.streams import read_up_to

_BLOCK_BYTES = 2**20


def _has_plain_samples(header: WavHeader) -> bool:
    """Whether each sample stands alone, so that any run of them can be decoded."""
    known = header.encoding in (PCM, FLOAT, A_LAW, MU_LAW) and header.bits in (8, 16, 24, 32, 64)
    return known and header.channels > 0 and header.rate > 0


class BlockReader:
    """Iterating gives samples × channels on the int16 scale, as soon as there are any.

    Only plain WAV can be read in parts; any other format is decoded whole first.
    """

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self.stream = stream
        self.name = name
        self.sample_format = INT16  # The narrowest that holds its samples, if it is plain WAV.
        self.source: WavHeader | reading.Audio
        magic = bytes(read_up_to(stream, 4))
        if magic not in WAV_MAGICS:
            self.source = reading.read_after_magic(stream, magic, alone=True)
        elif _has_plain_samples(header := read_wav_header(stream, magic, alone=True)):
            self.source = header
            if header.bits > 16:
                self.sample_format = SampleFormat(header.encoding, min(header.bits, 32))
        else:
            self.source = reading.read_wav_samples(stream, header, alone=True)
        self.rate = self.source.rate
        if isinstance(self.source, WavHeader):
            self.channels = self.source.channels
        else:
            self.channels = self.source.samples.shape[1]

    def __iter__(self) -> Iterator[Array]:
        if isinstance(self.source, WavHeader):
            yield from self._arriving(self.source)
            return
        if self.source.flaw:
            log.warning("%s %s", self.name, self.source.flaw)
        rows = 1 + _BLOCK_BYTES // (4 * self.channels)
        for start in range(0, len(self.source.samples), rows):
            yield self.source.samples[start : start + rows]

    def _arriving(self, header: WavHeader) -> Iterator[Array]:
        width = header.channels * header.bits // 8
        left = math.inf if header.data_size is None else header.data_size
        pending = b""
        while left and (fresh := cast(Any, self.stream).read1(min(left, _BLOCK_BYTES))):
            left -= len(fresh)
            pending += fresh
            whole = len(pending) // width * width
            data = pending[:whole]
            pending = pending[whole:]
            if (header.order, header.encoding, header.bits) == ("<", PCM, 16):
                yield np.frombuffer(data, "<i2").reshape(-1, header.channels)
            elif data:
                yield decode(wav_file(header.layout, data, header.order)).samples
        if 0 < left < math.inf:
            log.warning("%s %s", self.name, reading.TRUNCATED)
        elif reading.samples_follow(self.stream):
            log.warning("%s %s", self.name, reading.UNDERSTATED)


class SpooledAudio:
    """Samples × channels in a temporary file. A slice of its rows reads them back."""

    def __init__(self, blocks: Iterable[Array], channels: int) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.dtype = np.dtype(np.int16)
        length = 0
        for block in blocks:
            self.dtype = block.dtype
            length += len(block)
            try:
                self.file.write(block.tobytes())
                self.file.flush()
            except OSError as error:
                folder = tempfile.gettempdir()
                raise MfError(
                    f"cannot keep it in {folder}: {error.strerror}; set TMPDIR"
                ) from error
        self.shape = (length, channels)

    def __getitem__(self, rows: slice) -> Array:
        length, channels = self.shape
        start, stop, _ = rows.indices(length)
        width = channels * self.dtype.itemsize
        self.file.seek(start * width)
        data = self.file.read(max(0, stop - start) * width)
        return np.frombuffer(data, self.dtype).reshape(-1, channels)

    def close(self) -> None:
        """Closes the file that holds the samples."""
        self.file.close()
