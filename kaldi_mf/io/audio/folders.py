"""The recordings in a tree of folders, and the names of their copies in another."""

import os
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path

from kaldi_mf.io.audio.parts import starts_as_audio
from kaldi_mf.io.audio.pcm import RAW_SUFFIXES

_AUDIO_SUFFIXES = frozenset(
    """
    .wav .wave .rf64 .w64 .flac .sph .aif .aiff .aifc .au .caf .voc .wv .ape .tta .ogg .oga .opus
    .spx .mp3 .mp2 .mpga .aac .m4a .m4b .amr .awb .wma .ac3 .eac3 .dts .weba .mka .webm .mp4 .m4v
    .mov .3gp .3gpp .3g2 .3ga .mkv .avi .wmv .asf .flv .ogv .mpg .mpeg .mts .m2ts
    """.split()  # noqa: SIM905
)
_TRANSPORT_PACKET = 188


def has_audio_suffix(name: str | Path) -> bool:
    """Whether the name is that of a format with a header."""
    return os.path.splitext(name)[1].lower() in _AUDIO_SUFFIXES


def _is_recording(path: Path, raw: bool) -> bool:
    if path.exists() and not path.is_file():
        return False
    if has_audio_suffix(path) or (raw and path.suffix.lower() in RAW_SUFFIXES):
        return True
    try:  # Corpora have suffixes of their own, such as .wv1, and some recorders give none.
        with path.open("rb") as file:
            head = file.read(3 * _TRANSPORT_PACKET)
    except OSError:
        return False
    is_broadcast = path.suffix.lower() == ".ts" and head[::_TRANSPORT_PACKET] == b"GGG"
    return is_broadcast or starts_as_audio(head)


def recordings(
    folder: Path, *, but: Path, raw: bool, on_error: Callable[[OSError], None]
) -> Iterator[Path]:
    """Relative to the folder, in order. Hidden names and the folder `but` are passed over."""

    def below(relative: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
        real = (folder / relative).resolve()
        if real in ancestors:  # A link that leads in a circle.
            return
        try:
            names = sorted(name for name in os.listdir(real) if not name.startswith("."))
        except OSError as error:
            on_error(error)
            return
        for name in names:
            if os.path.isdir(real / name):
                yield from below(relative / name, ancestors | {real})
            elif _is_recording(real / name, raw):
                yield relative / name

    return below(Path(), frozenset([but.resolve()]))


def _folded(path: Path) -> str:
    """Names that macOS or Windows takes for one fold to the same."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def output_names(sources: list[Path]) -> dict[Path, Path]:
    """A name for each, no two alike. What we can write keeps its own, and memo.m4a gets memo.wav.

    If that name is taken, it gets memo.m4a.wav, and then memo.m4a.2.wav.
    """
    taken = {_folded(parent) for source in sources for parent in source.parents}
    suffixes = {source: source.suffix for source in sources}
    for source in sources:
        if source.suffix.lower() not in (".wav", ".flac", *RAW_SUFFIXES):
            suffixes[source] = ".wav"

    def candidates(source: Path) -> Iterator[Path]:
        suffix = suffixes[source]
        is_known = has_audio_suffix(source) or source.suffix == suffix
        if is_known:  # The rest of a name such as call.2024-01-05 is no suffix.
            yield source.with_suffix(suffix)
        if source.suffix != suffix:
            yield source.with_name(source.name + suffix)
        for number in range(2, len(sources) + len(taken) + 2):
            yield source.with_name(f"{source.name}.{number}{suffix}")

    names = {}
    for source in sorted(sources, key=lambda source: source.suffix != suffixes[source]):
        names[source] = next(name for name in candidates(source) if _folded(name) not in taken)
        taken.add(_folded(names[source]))
    return {source: names[source] for source in sources}
