#!/usr/bin/env python3
"""Gather the speech and noise that the built-in models are trained on. Needs ffmpeg.

WORK gets speech/ (a Kaldi data directory) and noise/. A part that exists is kept.
docs/builtin.md names the sources and their licences.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import noise_sources
import soundfile
import speech_sources
from decoding import RATE
from rare_voices import rare_voices
from speech_sources import Recording


def write_data_dir(folder: Path, recordings: Iterable[Recording]) -> None:
    (folder / "audio").mkdir(parents=True, exist_ok=True)
    tables: dict[str, dict[str, object]] = defaultdict(dict)
    for recording in recordings:
        path = folder / "audio" / f"{recording.key}.wav"
        soundfile.write(path, recording.samples, RATE)
        tables["wav.scp"][recording.key] = path
        tables["utt2spk"][recording.key] = recording.speaker
        tables["spk2weight"][recording.speaker] = recording.weight
    for name in ("utt2spk", "spk2weight", "wav.scp"):  # The last marks it finished.
        rows = sorted(tables[name].items())
        (folder / name).write_text("".join(f"{key} {value}\n" for key, value in rows))


def all_speech(args: argparse.Namespace) -> Iterable[Recording]:
    read = list(speech_sources.librispeech(args.librispeech))
    yield from read
    yield from rare_voices(list({recording.speaker: recording for recording in read}.values()))
    yield from speech_sources.asterisk_prompts(args.share)
    yield from filter(speech_sources.is_clean, speech_sources.speechocean(args.speechocean))
    yield from filter(speech_sources.is_clean, speech_sources.common_voice(args.common_voice))
    yield from filter(speech_sources.is_clean, speech_sources.single_words(args.words))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    folders = {"type": Path, "nargs": "+", "default": [], "metavar": "DIR"}
    parser.add_argument("--librispeech", **folders)
    parser.add_argument("--speechocean", **folders)
    parser.add_argument("--common-voice", **folders)
    parser.add_argument("--words", help="folders with a folder for each word", **folders)
    parser.add_argument("--noise", help="folders of recordings, used whole", **folders)
    parser.add_argument("--esc50", type=Path, metavar="DIR", help="its clips and LICENSE")
    parser.add_argument("--share", type=Path, default=Path("/usr/share"), help="Debian's data")
    parser.add_argument("work", type=Path)
    args = parser.parse_args()
    work = args.work.resolve()

    if not (work / "speech/wav.scp").exists():
        write_data_dir(work / "speech", all_speech(args))
    if not (work / "noise").exists():
        unfinished = work / "noise.part"
        unfinished.mkdir(exist_ok=True)
        for name, samples in noise_sources.all_noise(args.noise, args.esc50, args.share):
            soundfile.write(unfinished / f"{name}.wav", samples, RATE)
        unfinished.rename(work / "noise")


if __name__ == "__main__":
    main()
