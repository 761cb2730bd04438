"""One recording, a piece at a time, so that memory does not grow with its length."""

import math
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import IO, Any, cast

import numpy as np

from kaldi_mf.errors import BadEntry, MfError
from kaldi_mf.io.audio.decoding import decoded
from kaldi_mf.io.audio.pcm import FLOAT, FloatScale, SampleFormat
from kaldi_mf.io.audio.recording import MAX_AUDIO_BYTES, PIECE_SAMPLES, TRUNCATED, Audio
from kaldi_mf.io.audio.scratch import scratch_file
from kaldi_mf.io.audio.wav import WAV_MAGICS, WavHeader, is_chunk_name, wav_head
from kaldi_mf.io.streams import Readable, chunks, read_up_to

UNDERSTATED = "goes on past the size in its header; using only that much, as Kaldi does"
_LEAST_SURPLUS = 1024


@dataclass(frozen=True)
class RawLayout:
    """What a header would say of samples that have none."""

    sample_format: SampleFormat
    rate: int
    channels: int


def _within_limit(content: Iterable[bytes]) -> Iterator[bytes]:
    """The same chunks, up to the limit on what may be held."""
    size = 0
    for chunk in content:
        size += len(chunk)
        if size > MAX_AUDIO_BYTES:
            raise MfError(f"the audio is over the limit of {MAX_AUDIO_BYTES >> 30} GB")
        yield chunk


def _samples_follow(stream: Readable) -> bool:
    """Whether what follows a data chunk is more audio, rather than tags or padding."""
    following = read_up_to(stream, _LEAST_SURPLUS)
    name = following.removeprefix(b"\0")[:4]
    is_tag = name.startswith(b"ID3") or (is_chunk_name(name) and name not in WAV_MAGICS)
    return len(following) == _LEAST_SURPLUS and any(following) and not is_tag


class _WavData:
    """The bytes of a data chunk. Once they are read, `flaw` says whether its size was true."""

    def __init__(self, stream: Readable, size: int | None, live: bool) -> None:
        self.stream = stream
        self.read: Callable[[int], Any]
        self.read = cast(Any, stream).read1 if live else partial(read_up_to, stream)
        self.left = math.inf if size is None else size
        self.flaw = ""

    def __iter__(self) -> Iterator[bytes]:
        while self.left and (chunk := self.read(int(min(self.left, 4 * PIECE_SAMPLES)))):
            self.left -= len(chunk)
            yield chunk
        if 0 < self.left < math.inf:
            self.flaw = TRUNCATED
        elif not self.left and _samples_follow(self.stream):
            self.flaw = UNDERSTATED


def _plain(content: Iterable[bytes], layout: RawLayout) -> Iterator[Audio]:
    """The first piece is empty, and comes before anything is read."""
    form = layout.sample_format
    width = layout.channels * form.bits // 8
    scale = FloatScale()
    pending = b""
    for chunk in chain([b""], content):
        pending += chunk
        whole = len(pending) // width * width
        samples = form.decode(pending[:whole]).reshape(-1, layout.channels)
        pending = pending[whole:]
        if form.tag == FLOAT:
            samples = scale.corrected(samples)
            with np.errstate(all="ignore"):
                if not np.isfinite(samples.astype(np.float32)).all():
                    raise BadEntry("the audio holds NaN or infinity")
        yield Audio(samples, layout.rate, scale.flaw, max(16, form.bits))


def raw_samples(stream: Readable, magic: bytes, layout: RawLayout, live: bool) -> Iterator[Audio]:
    """The pieces of a stream with no header, of which `magic` has been read."""
    if not layout.rate:
        raise MfError("raw samples do not say their rate: give it as --sample-frequency=HZ")
    data = iter(_WavData(stream, None, live))
    # One sample is too little to tell the scale of floats.
    yield from _plain(chain([magic + next(data, b"")], data), layout)


def _coded_wav(content: Iterable[bytes], header: WavHeader) -> Iterator[Audio]:
    """ADPCM and the like. The decoders get a copy with true sizes."""
    head = wav_head(header, 0)
    with scratch_file(chain([head], _within_limit(content))) as file:
        size = file.tell() - len(head)
        file.seek(0)
        file.write(wav_head(header, size))
        yield from decoded(file)


def wav_samples(stream: Readable, header: WavHeader, live: bool = False) -> Iterator[Audio]:
    """The pieces that follow a header."""
    if not header.channels or not header.rate:
        raise BadEntry(f"the WAV header has {header.channels} channels at {header.rate} Hz")
    data = _WavData(stream, header.data_size, live)
    if header.sample_format.is_plain:
        pieces = _plain(data, RawLayout(header.sample_format, header.rate, header.channels))
    else:
        pieces = _coded_wav(data, header)
    for piece in pieces:
        yield piece
    yield Audio(piece.samples[:0], piece.rate, data.flaw)


def _as_file(stream: Readable, magic: bytes) -> IO[bytes]:
    """Decoders seek, so a pipe is copied. A file on disk is read where it is."""
    with suppress(OSError):
        file = cast(IO[bytes], stream)
        if stat.S_ISREG(os.fstat(file.fileno()).st_mode) and file.tell() == len(magic):
            return open(os.dup(file.fileno()), "rb", buffering=0)
    return scratch_file(_within_limit(chain([magic], chunks(stream))))


def coded_samples(stream: Readable, magic: bytes) -> Iterator[Audio]:
    """The pieces of a file that is not WAV, of which `magic` has been read."""
    if not magic:
        raise MfError("it is empty, not audio")
    if magic.startswith(b"\0B"):
        raise MfError("the entry is a matrix where audio belongs")
    with _as_file(stream, magic) as file:
        yield from decoded(file)
