"""The recordings of training noise."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from decoding import decoded

Named = tuple[str, np.ndarray]

# The package's fifth track is the benchmark's music, so it is never trained on.
MUSIC = ("macroform-*.g722", "manolo_camp-*.g722")
SAMPLE_FAMILIES = ("ambi", "loop", "guit", "tabla", "drum", "elec", "bass", "perc")
BENCHMARK_FREESOUNDS = {"98024", "44796", "259988"}
FREE_CLIP = re.compile(r"^- \[(\d-(\d+)-[A-Z])\.ogg\].*\[(?:CC0|CC-BY)\]\s*$", re.MULTILINE)


def esc50(folder: Path) -> Iterator[Named]:
    """One recording for each class, of the clips that its LICENSE lists as CC0 or CC BY.

    A file is named fold-source-take-class, and then the number of its one-second piece.
    """
    listed = FREE_CLIP.findall((folder / "LICENSE").read_text(errors="replace"))
    free = {clip for clip, source in listed if source not in BENCHMARK_FREESOUNDS}
    classes = defaultdict(lambda: defaultdict(list))
    for path in sorted(folder.rglob("?-*.wav")):
        clip, class_and_piece = path.stem.rsplit("-", 1)
        if clip in free:
            classes[class_and_piece[:-1]][clip].append(decoded(path))
    for label, clips in classes.items():
        sounds = [np.trim_zeros(np.concatenate(pieces)) for pieces in clips.values()]
        levelled = [sound * (2000 / sound.std()) for sound in sounds if len(sound) > 800]
        yield f"esc50-{label}", np.concatenate(levelled).clip(-32767, 32767).astype(np.int16)


def all_noise(folders: Iterable[Path], esc50_folder: Path | None, share: Path) -> Iterator[Named]:
    for folder in folders:
        for path in sorted(folder.rglob("*")):
            if path.suffix in (".flac", ".wav", ".mp3", ".ogg"):
                yield "-".join([folder.name, *path.relative_to(folder).parts]), decoded(path)
    for pattern in MUSIC:
        for path in sorted((share / "asterisk/moh").glob(pattern)):
            yield path.stem, decoded(path)
    for family in SAMPLE_FAMILIES:
        clips = sorted(share.glob(f"sonic-pi/samples/{family}_*.flac"))
        if not clips:
            raise SystemExit(f"{share} has no Sonic Pi samples: install sonic-pi-samples")
        yield f"sonic-pi-{family}", np.concatenate([decoded(path) for path in clips])
    if esc50_folder:
        yield from esc50(esc50_folder)
