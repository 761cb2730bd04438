"""FLAC, SPHERE, AIFF, Ogg and their kin, through libsndfile.

It is given file descriptors, never Python's file objects: it would read those through callbacks,
in which Ctrl-C is lost.
"""

import os
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from kaldi_mf.errors import BadEntry
from kaldi_mf.io.audio.parts import ends_as_ogg, read_at
from kaldi_mf.io.audio.pcm import FloatScale, from_unit_scale
from kaldi_mf.io.audio.recording import PIECE_SAMPLES, TRUNCATED, Audio, check_claim

_NO_LENGTH = 2**62  # libsndfile reports more than this for a stream of unknown length.
_FITS_INT16 = ("PCM_16", "PCM_S8", "PCM_U8", "ULAW", "ALAW")
_BITS = {"PCM_24": 24, "PCM_32": 32, "FLOAT": 32, "DOUBLE": 64}
# libsndfile makes do with a file that ends early, and says so only in its log.
_LOGGED_SIZES = re.compile(r"(?:FORM|SSND|Data Size|riff) *: (\d+) \(should be (\d+)\)")
_LEAST_PLACEHOLDER = 0x7F000000  # The size that sox gives an AIFF file in a pipe.
_MOST_UNREAD_BYTES = 256


class NotForSndfile(BadEntry):
    """Another decoder may do better. The message is the cause alone."""


def _claims_more(sound: Any, file: IO[bytes], count: int) -> bool:
    """Whether the header promises more than the `count` samples that a channel has."""
    if sound.format == "NIST":
        claim = re.search(rb"\nsample_count -i (\d{1,18})", read_at(file, 0, 1024))
        return claim is not None and count < int(claim[1])
    if sound.format == "OGG" and not ends_as_ogg(file):
        return True
    for claimed, found in _LOGGED_SIZES.findall(sound.extra_info):
        if int(found) + 1 < int(claimed) < _LEAST_PLACEHOLDER:
            return True
    return count < sound.frames < _NO_LENGTH or "truncated file" in sound.extra_info


def _stopped_short(sound: Any, file: IO[bytes]) -> bool:
    """It guesses an MP3 file's missing length and stops there, or where the rate changes."""
    if not sound.subtype.startswith("MPEG"):
        return False
    rest = file.read(2**16).lstrip(b"\0")
    return len(rest) > _MOST_UNREAD_BYTES and not rest.startswith((b"TAG", b"APETAG", b"LYRICS"))


def _read(sound: Any, file: IO[bytes]) -> Iterator[Audio]:
    import soundfile

    if sound.frames < _NO_LENGTH:
        check_claim(sound.frames, sound.channels)
    dtype = np.int16 if sound.subtype in _FITS_INT16 else np.float32
    rows = 1 + PIECE_SAMPLES // sound.channels
    bits = _BITS.get(sound.subtype, 16)
    scale = FloatScale()
    count = 0
    gave_up = False
    while True:
        block = np.empty((rows, sound.channels), dtype)
        try:
            block = sound.read(out=block)
        except soundfile.LibsndfileError:
            block = block[: max(0, sound.tell() - count)]
            if not count + len(block):
                raise
            gave_up = True
        if dtype == np.float32:
            block = from_unit_scale(block)
        if sound.subtype in ("FLOAT", "DOUBLE"):
            block = scale.corrected(block)
        count += len(block)
        yield Audio(block, sound.samplerate, scale.flaw, bits)
        if gave_up or len(block) < rows:
            break
    if _stopped_short(sound, file):
        raise NotForSndfile("only its start can be decoded")
    if gave_up or _claims_more(sound, file, count):
        yield Audio(block[:0], sound.samplerate, TRUNCATED, bits)


def pieces(file: IO[bytes]) -> Iterator[Audio]:
    """At least one. The file must be unbuffered, since libsndfile moves its position."""
    import soundfile

    class Forwards(soundfile.SoundFile):
        def seekable(self) -> bool:
            return False  # FLAC from a pipe has no length, and any seek in it fails.

    file.seek(0)
    try:
        with Forwards(os.dup(file.fileno())) as sound:
            yield from _read(sound, file)
    except soundfile.LibsndfileError as error:
        raise NotForSndfile(error.error_string.strip().rstrip(".")) from error
