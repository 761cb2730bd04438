"""Audio on Kaldi's int16 scale, from a file, a pipe or an archive's entry."""

import io
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.errors import BadEntry, MfError, log
from kaldi_mf.io.audio.decoding import decode
from kaldi_mf.io.audio.wav import (
    MAX_HEADER_BYTES,
    PCM,
    WAV_MAGICS,
    WavHeader,
    is_chunk_name,
    read_wav_header,
    wav_file,
)
from kaldi_mf.io.streams import Readable, WriteError, naming, read_exactly, read_up_to

MAX_AUDIO_BYTES = 2**31
_ESPNET_MAGIC = b"AUDIO"
TRUNCATED = "is truncated or damaged; using the part that can be read"
UNDERSTATED = "goes on past the size in its header; using only that much, as Kaldi does"
_LEAST_SURPLUS = 1024


@dataclass(frozen=True)
class Audio:
    """A recording as it was read."""

    samples: Array  # Samples × channels; int16 where the file is, otherwise float32.
    rate: int
    flaw: str = ""  # The end of a warning: like Kaldi, we use a file that ends early.

    @property
    def duration(self) -> float:
        """In seconds."""
        return len(self.samples) / self.rate

    def warn_of_flaw(self, name: str) -> None:
        """Logs its flaw, if it has one."""
        if self.flaw:
            log.warning("%s %s", name, self.flaw)


def _check_size(size: int) -> None:
    if size > MAX_AUDIO_BYTES:
        raise MfError(f"the header claims {size} bytes; the limit is {MAX_AUDIO_BYTES >> 30} GB")


def _to_the_end(stream: Readable) -> bytearray:
    data = read_up_to(stream, MAX_AUDIO_BYTES + 1)
    if len(data) > MAX_AUDIO_BYTES:
        raise MfError(f"the audio is over the limit of {MAX_AUDIO_BYTES >> 30} GB")
    return data


def samples_follow(stream: Readable) -> bool:
    """Whether what follows a data chunk is more audio, rather than tags or padding."""
    following = read_up_to(stream, _LEAST_SURPLUS)
    name = following.removeprefix(b"\0")[:4]
    is_tag = name.startswith(b"ID3") or (is_chunk_name(name) and name not in WAV_MAGICS)
    return len(following) == _LEAST_SURPLUS and any(following) and not is_tag


def _skip_trailer(stream: Readable, size: int) -> None:
    """Moves on to an archive's next key. A lone pad byte may be claimed and yet missing."""
    if 1 < size < MAX_HEADER_BYTES or (size == 1 and cast(Any, stream).peek(1)[:1] == b"\0"):
        read_up_to(stream, size)


def _wav_data(stream: Readable, header: WavHeader, alone: bool) -> tuple[bytearray, str]:
    """The bytes of the samples, and their flaw."""
    if header.data_size is None:
        return _to_the_end(stream), ""
    _check_size(header.data_size)
    if not alone:
        data = read_exactly(stream, header.data_size)
        _skip_trailer(stream, header.trailer_size)
        return data, ""
    data = read_up_to(stream, header.data_size)
    if len(data) < header.data_size:
        return data, TRUNCATED
    return data, UNDERSTATED if samples_follow(stream) else ""


def read_wav_samples(stream: Readable, header: WavHeader, alone: bool) -> Audio:
    """What follows the header."""
    data, flaw = _wav_data(stream, header, alone)
    if not header.channels or not header.rate:
        raise BadEntry(f"the WAV header has {header.channels} channels at {header.rate} Hz")
    if (header.order, header.encoding, header.bits) == ("<", PCM, 16):
        length = len(data) // (2 * header.channels)
        samples = np.frombuffer(data, "<i2", length * header.channels)
        return Audio(samples.reshape(length, header.channels), header.rate, flaw)
    decoded = decode(wav_file(header.layout, data, header.order))
    return Audio(decoded.samples, decoded.rate, flaw)


def _read_espnet(stream: Readable) -> Audio:
    """After the magic come the width of a size, the size, and a whole file of any format."""
    (width,) = read_exactly(stream, 1)
    size = int.from_bytes(read_exactly(stream, min(width, 8)), "little")
    _check_size(size)
    content = read_exactly(stream, size)
    try:
        return _read_file(io.BytesIO(content[4:]), bytes(content[:4]))
    except WriteError:
        raise
    except MfError as error:
        raise BadEntry(str(error)) from error


def _read_file(stream: Readable, magic: bytes) -> Audio:
    if magic in WAV_MAGICS:
        return read_wav_samples(stream, read_wav_header(stream, magic, alone=True), alone=True)
    decoded = decode(magic + _to_the_end(stream))
    return Audio(decoded.samples, decoded.rate, TRUNCATED if decoded.ends_early else "")


def read_audio(stream: Readable, alone: bool) -> Audio:
    """One recording. `alone` says that nothing follows it, so that it may have any format."""
    return read_after_magic(stream, bytes(read_up_to(stream, 4)), alone)


def read_after_magic(stream: Readable, magic: bytes, alone: bool) -> Audio:
    """As read_audio, when its first four bytes have been read."""
    if not magic:
        raise MfError("it is empty, not audio")
    if magic.startswith(b"\0B"):
        raise MfError("the entry is a matrix where audio belongs")
    if magic == _ESPNET_MAGIC[:4] and stream.read(1) == _ESPNET_MAGIC[4:]:
        return _read_espnet(stream)
    if alone:
        return _read_file(stream, magic)
    if magic not in WAV_MAGICS:
        raise MfError("the entry is neither WAV nor audio as ESPnet stores it")
    return read_wav_samples(stream, read_wav_header(stream, magic, alone=False), alone=False)


def load_audio(path: str) -> Audio:
    """The path is only a path: a name that ends in | is not run."""
    with naming(path):
        try:
            with open(path, "rb") as file:
                audio = read_audio(file, alone=True)
        except OSError as error:
            raise MfError(error.strerror or str(error)) from error
    audio.warn_of_flaw(path)
    return audio
