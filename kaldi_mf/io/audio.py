"""Audio on Kaldi's int16 scale. WAV is framed here, because pipes write false sizes."""

import io
import struct
from dataclasses import dataclass, replace

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.errors import MfError
from kaldi_mf.io.matrices import BadEntry
from kaldi_mf.io.streams import Readable, read_exactly, read_up_to

MAX_AUDIO_BYTES = 2**31
MAX_SAMPLES = 2**30
_MAX_HEADER_BYTES = 2**26
_PCM, _EXTENSIBLE = 1, 0xFFFE


@dataclass(frozen=True)
class Audio:
    samples: Array  # Samples x channels; int16 where the file is, otherwise float32.
    rate: int
    missing_bytes: int = 0  # Kaldi uses a WAV file that ends early, with a warning.

    @property
    def duration(self) -> float:
        return len(self.samples) / self.rate


def _to_the_end(stream: Readable) -> bytearray:
    data = read_up_to(stream, MAX_AUDIO_BYTES + 1)
    if len(data) > MAX_AUDIO_BYTES:
        raise MfError(f"the audio is over the limit of {MAX_AUDIO_BYTES >> 30} GB")
    return data


def _decode(content: bytes | bytearray) -> Audio:
    import soundfile

    class Forwards(soundfile.SoundFile):
        def seekable(self) -> bool:
            return False  # FLAC from a pipe has no length, and any seek in it fails.

    try:
        with Forwards(io.BytesIO(content)) as file:
            if file.frames * file.channels > MAX_SAMPLES and file.frames < 2**62:
                raise BadEntry(
                    f"the header claims {file.frames} samples; the limit is {MAX_SAMPLES}"
                )
            exact = file.subtype in ("PCM_16", "PCM_S8", "PCM_U8", "ULAW", "ALAW")
            size, total = 2**20 // file.channels, 0
            blocks: list[Array] = []
            while not blocks or len(blocks[-1]) == size:
                blocks.append(file.read(size, "int16" if exact else "float32", always_2d=True))
                total += blocks[-1].size
                if total > MAX_SAMPLES:
                    raise BadEntry(f"the audio is over the limit of {MAX_SAMPLES} samples")
            samples, rate = np.concatenate(blocks), file.samplerate
            if file.format == "FLAC" and len(samples) < file.frames < 2**62:
                raise BadEntry(f"truncated: {len(samples)} of {file.frames} samples are there")
    except soundfile.LibsndfileError as error:
        hint = "; SPHERE compressed with shorten needs sph2pipe" if content[:4] == b"NIST" else ""
        raise BadEntry(f"it is not readable audio ({error.error_string.strip()}){hint}") from error
    if not exact:
        with np.errstate(all="ignore"):
            samples *= 32768
        if not np.isfinite(samples).all():
            raise BadEntry("the audio holds NaN or infinity")
    return Audio(samples, rate)


def _chunk(name: bytes, content: bytes | bytearray) -> bytes:
    return name + struct.pack("<I", len(content)) + content


def _wav_header(stream: Readable) -> tuple[bytes, int, int]:
    """The format chunk, the size of the data, and the bytes that the file claims after it."""
    riff_size, form = struct.unpack("<I4s", read_exactly(stream, 8))
    if form != b"WAVE":
        raise MfError("it is a RIFF file, but not WAV audio")
    layout, used = b"", 4
    while True:
        name, size = struct.unpack("<4sI", read_exactly(stream, 8))
        if name == b"data":
            if len(layout) < 16:
                raise MfError("the WAV header has no format chunk")
            return layout, size, riff_size - used - 8 - size
        used += 8 + size + size % 2
        if used > _MAX_HEADER_BYTES or not name.isascii() or not name.decode().isprintable():
            raise MfError("the WAV header is damaged")
        content = read_exactly(stream, size + size % 2)
        if name == b"fmt ":
            layout = bytes(content)


def _read_wav(stream: Readable, alone: bool) -> Audio:
    layout, size, trailer = _wav_header(stream)
    tag, channels, rate, _, _, bits = struct.unpack("<HHIIHH", layout[:16])
    # sox rounds its placeholder down to whole samples. In an archive, an exact 0 is an empty entry.
    placeholder = 0x7FFE0000 <= size <= 0x80000000 or size >= 0xFFFF0000
    missing = 0
    if placeholder or (size == 0 and (alone or trailer != 0)):
        data = _to_the_end(stream)
    elif size > MAX_AUDIO_BYTES:
        raise MfError(f"the header claims {size} bytes; the limit is {MAX_AUDIO_BYTES >> 30} GB")
    elif alone:
        data = read_up_to(stream, size)
        missing = size - len(data)
    else:
        data = read_exactly(stream, size)
        if 0 < trailer < _MAX_HEADER_BYTES:
            read_up_to(stream, trailer)
    if not channels or not rate:
        raise BadEntry(f"the WAV header has {channels} channels at {rate} Hz")
    if tag == _EXTENSIBLE:
        tag = int.from_bytes(layout[24:26], "little")
    if (tag, bits) == (_PCM, 16):
        count = len(data) // (2 * channels) * channels
        return Audio(np.frombuffer(data, "<i2", count).reshape(-1, channels), rate, missing)
    sound = _chunk(b"RIFF", b"WAVE" + _chunk(b"fmt ", layout) + _chunk(b"data", data))
    return replace(_decode(sound), missing_bytes=missing)


def read_audio(stream: Readable, alone: bool) -> Audio:
    """`alone` says that nothing follows it, so that it need not be WAV."""
    magic = read_up_to(stream, 4)
    if magic == b"RIFF":
        return _read_wav(stream, alone)
    if not magic:
        raise MfError("it is empty, not audio")
    if magic.startswith(b"\0B"):
        raise MfError("the entry is a matrix where audio belongs")
    if not alone:
        raise MfError("the entry is not WAV audio")
    return _decode(magic + _to_the_end(stream))


def encode_wav(samples: Array, rate: int) -> bytes:
    layout = struct.pack("<HHIIHH", _PCM, 1, rate, 2 * rate, 2, 16)
    data = np.round(samples).astype("<i2").tobytes()
    return _chunk(b"RIFF", b"WAVE" + _chunk(b"fmt ", layout) + _chunk(b"data", data))
