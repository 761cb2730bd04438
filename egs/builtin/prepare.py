#!/usr/bin/env python3
"""Gather the speech and noise that the built-in models are trained on. Needs ffmpeg.

WORK gets speech/ (a Kaldi data directory), read/ (its LibriSpeech part) and noise/.
docs/training.md names the sources and their licences.
"""

import argparse
import subprocess
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soundfile

RATE = 16000
# The fifth track of the package is the benchmark's music, so it is never trained on.
MUSIC = ("macroform-*.g722", "manolo_camp-*.g722")
NOT_SPEECH = ("silence", "beep", "2tone", "monkeys")


def decoded(path: Path) -> np.ndarray:
    command = ["ffmpeg", "-v", "error", "-i", str(path), "-ac", "1", "-ar", str(RATE)]
    raw = subprocess.run([*command, "-f", "s16le", "-"], check=True, capture_output=True).stdout
    return np.frombuffer(raw, np.int16)


def joined_g722(paths: Iterable[Path], scratch: Path) -> list[np.ndarray]:
    """One run of ffmpeg for all: G.722 has no header, and gives two samples a byte."""
    contents = [path.read_bytes() for path in paths]
    scratch.write_bytes(b"".join(contents))
    samples = decoded(scratch)
    scratch.unlink()
    return np.split(samples, 2 * np.cumsum([len(content) for content in contents])[:-1])


def write_data_dir(folder: Path, rows: list[tuple[str, str, Path]]) -> None:
    folder.mkdir(exist_ok=True)
    (folder / "wav.scp").write_text("".join(f"{key} {path}\n" for key, _, path in sorted(rows)))
    (folder / "utt2spk").write_text("".join(f"{key} {who}\n" for key, who, _ in sorted(rows)))


def gather_prompts(share: Path, work: Path) -> list[tuple[str, str, Path]]:
    rows = []
    (work / "prompts").mkdir(exist_ok=True)
    for voice in sorted((share / "asterisk/sounds").glob("??_??_?_*")):
        paths = sorted(voice.rglob("*.g722"))
        paths = [path for path in paths if not any(word in str(path) for word in NOT_SPEECH)]
        for index, samples in enumerate(joined_g722(paths, work / "joined.g722")):
            if len(samples) > RATE // 4:
                key = f"{voice.name}-{index:04}"
                soundfile.write(work / "prompts" / f"{key}.wav", samples, RATE)
                rows.append((key, voice.name, work / "prompts" / f"{key}.wav"))
    return rows


def gather_noise(recordings: Path, share: Path, out: Path) -> None:
    out.mkdir(exist_ok=True)
    music = [path for pattern in MUSIC for path in (share / "asterisk/moh").glob(pattern)]
    for path in [*recordings.iterdir(), *music]:
        soundfile.write(out / f"{path.stem}.wav", decoded(path), RATE)
    for family in ("ambi", "loop", "guit", "tabla", "drum", "elec", "bass", "perc"):
        clips = [decoded(path) for path in sorted(share.glob(f"sonic-pi/samples/{family}_*.flac"))]
        soundfile.write(out / f"sonic-pi-{family}.wav", np.concatenate(clips), RATE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--librispeech", type=Path, nargs="+", required=True, metavar="DIR")
    parser.add_argument("--noise", type=Path, required=True, metavar="DIR")
    parser.add_argument("--share", type=Path, default=Path("/usr/share"), help="Debian's data")
    parser.add_argument("work", type=Path)
    args = parser.parse_args()
    work = args.work.resolve()
    work.mkdir(parents=True, exist_ok=True)

    found = {path.stem: path for folder in args.librispeech for path in folder.rglob("*.flac")}
    read = [(key, key.split("-")[0], path.resolve()) for key, path in found.items()]
    write_data_dir(work / "speech", read + gather_prompts(args.share, work))
    # The priors need many voices and few hours: one utterance of each.
    write_data_dir(work / "read", list({row[1]: row for row in sorted(read)}.values()))
    gather_noise(args.noise, args.share, work / "noise")


if __name__ == "__main__":
    main()
