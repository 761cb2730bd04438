"""Every encoding but plain WAV: the choice of a decoder, and one rate for all that it gives."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, groupby
from typing import IO

import numpy as np

from kaldi_mf.errors import BadEntry
from kaldi_mf.io.audio import ffmpeg, sndfile
from kaldi_mf.io.audio.parts import is_mpeg, parts_of, read_at
from kaldi_mf.io.audio.pcm import INT16
from kaldi_mf.io.audio.recording import TRUNCATED, Audio, check_count
from kaldi_mf.io.audio.scratch import scratch_file
from kaldi_mf.io.streams import chunks

_MOST_BYTES_WITHOUT_SAMPLES = 2**13


def _single(file: IO[bytes]) -> Iterator[Audio]:
    """libsndfile goes first where it is sure, so that the extra changes few files' samples."""
    if is_mpeg(file) and ffmpeg.is_installed():
        yield from ffmpeg.pieces(file)
        return
    started = False
    try:
        for piece in sndfile.pieces(file):
            started = True
            yield piece
    except sndfile.NotForSndfile as error:
        problem = f"it is not readable audio ({error})"
        if read_at(file, 0, 4) == b"NIST":
            raise BadEntry(f"{problem}; SPHERE compressed with shorten needs sph2pipe") from error
        if not ffmpeg.is_installed():
            raise BadEntry(f"{problem}; for more formats, {ffmpeg.HOW_TO_INSTALL}") from error
        if started:
            raise BadEntry(problem) from error
        yield from ffmpeg.pieces(file)


def _every_part(file: IO[bytes]) -> Iterator[Audio]:
    parts = parts_of(file)
    if parts == [range(file.seek(0, 2))]:
        yield from _single(file)
        return
    last = None
    for part in parts:
        file.seek(part.start)
        with scratch_file(chunks(file, len(part))) as copy:
            try:
                for last in _single(copy):
                    yield last
            except BadEntry as error:
                # A download that broke off leaves a stump of the last part.
                is_stump = part is parts[-1] and len(part) < _MOST_BYTES_WITHOUT_SAMPLES
                if last is None or not is_stump:
                    raise BadEntry(f"at byte {part.start}: {error}") from error
                yield Audio(last.samples[:0], last.rate, TRUNCATED)


def _like(first: Audio, piece: Audio) -> Audio:
    """With the first piece's channels and type."""
    samples = piece.samples
    if samples.shape[1] != first.samples.shape[1]:
        samples = samples.mean(axis=1, keepdims=True).repeat(first.samples.shape[1], axis=1)
    if not np.isfinite(samples).all():
        raise BadEntry("the audio holds NaN or infinity")
    if first.samples.dtype == np.int16 and samples.dtype != np.int16:
        samples = INT16.integers(samples)
    return replace(piece, samples=samples.astype(first.samples.dtype, copy=False))


def decoded(file: IO[bytes]) -> Iterator[Audio]:
    """The pieces of an unbuffered file, all with the rate, channels and type of the first."""
    pieces = _every_part(file)
    first = next(pieces)
    count = 0
    for (rate, channels), run in groupby(
        chain([first], pieces), lambda piece: (piece.rate, piece.samples.shape[1])
    ):
        if rate != first.rate:
            run = ffmpeg.resampled(run, rate, first.rate, channels)
        for piece in run:
            count += len(piece.samples) * max(channels, first.samples.shape[1])
            check_count(count)
            yield _like(first, piece)
    if not count and (size := file.seek(0, 2)) > _MOST_BYTES_WITHOUT_SAMPLES:
        raise BadEntry(f"no samples were found in its {size} bytes; convert it to WAV")
