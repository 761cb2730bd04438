"""Every encoding but 16-bit WAV, through libsndfile.

It is given file descriptors, never Python's file objects: it would read those through callbacks,
in which Ctrl-C is lost.
"""

import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.errors import BadEntry
from kaldi_mf.io.streams import WriteError

MAX_SAMPLES = 2**30
_NO_LENGTH = 2**62  # libsndfile reports more than this for a stream of unknown length.
_BLOCK_SAMPLES = 2**20
_MP3_GRANULE = 576
_OGG_HEADER_BYTES = 27
_OGG_END_OF_STREAM = 4
_MOST_BYTES_WITHOUT_SAMPLES = 2**13
_FITS_INT16 = ("PCM_16", "PCM_S8", "PCM_U8", "ULAW", "ALAW")
# libsndfile makes do with a file that ends early, and says so only in its log.
_LOGGED_SIZES = re.compile(r"(?:FORM|SSND|Data Size|riff) *: (\d+) \(should be (\d+)\)")
_LEAST_PLACEHOLDER = 0x7F000000  # The size that sox gives an AIFF file in a pipe.


@dataclass(frozen=True)
class Decoded:
    """What a codec gave."""

    samples: Array  # Samples × channels on the int16 scale: int16 if that is exact, else float32.
    rate: int
    ends_early: bool


def _scratch_file() -> IO[bytes]:
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("audio"), "w+b")
    return tempfile.TemporaryFile()


@contextmanager
def _as_file(content: bytes | bytearray) -> Iterator[int]:
    """A descriptor, which its reader must close."""
    try:
        with _scratch_file() as file:
            file.write(content)
            file.seek(0)
            descriptor = os.dup(file.fileno())
    except OSError as error:
        raise WriteError(f"cannot hold the audio for decoding: {error.strerror}") from error
    yield descriptor


@contextmanager
def _as_pipe(content: bytes | bytearray) -> Iterator[int]:
    """A descriptor, which its reader must close."""
    reading, writing = os.pipe()

    def feed() -> None:
        with suppress(BrokenPipeError), open(writing, "wb") as pipe:
            pipe.write(content)

    threading.Thread(target=feed, daemon=True).start()
    yield reading


def _mp3_without_length(content: bytes | bytearray) -> bytes | bytearray | None:
    """The frames of an MP3 file whose first frame does not count the rest; else None."""
    start = 0
    while content[start : start + 3] == b"ID3":
        size = 0
        for byte in content[start + 6 : start + 10]:
            size = size << 7 | byte & 0x7F
        start += 10 + size
    first = content[start : start + 64]
    has_sync_word = first[:2] >= b"\xff\xe0"
    if has_sync_word and b"Xing" not in first and b"Info" not in first:
        return content[start:]
    return None


def _read_to_the_end(file: Any, block_size: int) -> tuple[Array, bool]:
    """Samples × channels, and whether the decoder gave up after them."""
    import soundfile

    dtype = np.int16 if file.subtype in _FITS_INT16 else np.float32
    blocks = []
    count = 0
    while True:
        block = np.empty((block_size, file.channels), dtype)
        try:
            blocks.append(file.read(out=block))
        except soundfile.LibsndfileError:
            with suppress(soundfile.LibsndfileError):  # A pipe cannot tell how far it got.
                blocks.append(block[: max(0, file.tell() - count)])
            if not any(map(len, blocks)):
                raise
            return np.concatenate(blocks), True
        count += len(blocks[-1])
        if count * file.channels > MAX_SAMPLES:
            raise BadEntry(f"the audio is over the limit of {MAX_SAMPLES} samples")
        if len(blocks[-1]) < block_size:
            return np.concatenate(blocks), False


def _has_last_ogg_page(content: bytes | bytearray) -> bool:
    """Whether the page that ends the stream is there, and whole."""
    page = content[content.rfind(b"OggS\0") :]
    if len(page) < _OGG_HEADER_BYTES:
        return False
    # The header's last byte counts the segments, whose sizes follow it.
    body_start = _OGG_HEADER_BYTES + page[_OGG_HEADER_BYTES - 1]
    body_size = sum(page[_OGG_HEADER_BYTES:body_start])
    return bool(page[5] & _OGG_END_OF_STREAM) and len(page) >= body_start + body_size


def _claims_more(file: Any, content: bytes | bytearray, count: int) -> bool:
    """Whether the header promises more than the `count` samples that a channel has."""
    if file.format == "NIST":
        claim = re.search(rb"\nsample_count -i (\d{1,18})", content[:1024])
        return claim is not None and count < int(claim[1])
    if file.format == "OGG":
        return not _has_last_ogg_page(content)
    for claimed, found in _LOGGED_SIZES.findall(file.extra_info):
        if int(found) + 1 < int(claimed) < _LEAST_PLACEHOLDER:
            return True
    return count < file.frames < _NO_LENGTH or "truncated file" in file.extra_info


def decode(content: bytes | bytearray) -> Decoded:
    """The samples of a whole file."""
    import soundfile

    class Forwards(soundfile.SoundFile):
        def seekable(self) -> bool:
            return False  # FLAC from a pipe has no length, and any seek in it fails.

    # In a file, libsndfile guesses a missing length from the first frame, and stops there.
    mp3 = _mp3_without_length(content)
    try:
        with _as_pipe(mp3) if mp3 else _as_file(content) as source, Forwards(source) as file:
            if file.frames < _NO_LENGTH and file.frames * file.channels > MAX_SAMPLES:
                raise BadEntry(
                    f"the header claims {file.frames} samples; the limit is {MAX_SAMPLES}"
                )
            # A last MP3 frame that is cut short costs the whole block that it is in.
            block_size = _MP3_GRANULE if mp3 else _BLOCK_SAMPLES // file.channels
            samples, gave_up = _read_to_the_end(file, block_size)
            ends_early = gave_up or _claims_more(file, content, len(samples))
            rate = file.samplerate
    except soundfile.LibsndfileError as error:
        hint = "; SPHERE compressed with shorten needs sph2pipe" if content[:4] == b"NIST" else ""
        raise BadEntry(f"it is not readable audio ({error.error_string.strip()}){hint}") from error
    if not len(samples) and len(content) > _MOST_BYTES_WITHOUT_SAMPLES:
        raise BadEntry(f"no samples were found in its {len(content)} bytes; convert it to WAV")
    if samples.dtype == np.float32:
        with np.errstate(all="ignore"):
            samples *= 32768
        if not np.isfinite(samples).all():
            raise BadEntry("the audio holds NaN or infinity")
    return Decoded(samples, rate, ends_early)
