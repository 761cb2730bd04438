#!/usr/bin/env python3
"""Print a recogniser's word error rates with nothing, with us, and with each rival in front.

DATA is a Kaldi data directory with text and plain files in its wav.scp. DECODER is a shell command,
as for mf-tune: it gets a data directory as $1, and prints 'key words...' for each utterance.
A rival is NAME=COMMAND. Its command gets DATA as $1, and writes a data directory to $2.
"""

import argparse
import re
import resource
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import soundfile

from kaldi_mf import Extractor
from kaldi_mf.tuning.comparison import paired_interval, word_errors


def shell(command: str, *arguments: Path) -> str:
    """What the command prints."""
    done = subprocess.run(
        ["sh", "-c", command, "sh", *arguments], stdout=subprocess.PIPE, text=True
    )
    if done.returncode:
        raise SystemExit(f"failed: {command}")
    return done.stdout


def words_by_key(lines: str) -> dict[str, list[str]]:
    """In lower case, and without punctuation."""
    rows = (line.partition(" ") for line in lines.splitlines())
    return {key: re.findall(r"[\w']+", text.lower()) for key, _, text in rows}


def enhance(data: Path, folder: Path, strength: float) -> None:
    """Writes a data directory of our audio."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in {"text", "utt2spk", "spk2utt"} & {path.name for path in data.iterdir()}:
        shutil.copyfile(data / name, folder / name)
    extractors: dict[int, Extractor] = {}
    with (folder / "wav.scp").open("w") as script:
        for key, path in map(shlex.split, (data / "wav.scp").read_text().splitlines()):
            samples, rate = soundfile.read(path, dtype="int16")
            if rate not in extractors:
                extractors[rate] = Extractor(sample_frequency=rate, strength=strength)
            enhanced = extractors[rate].enhance(samples).round().astype(np.int16)
            soundfile.write(folder / f"{key}.wav", enhanced, rate)
            print(key, folder / f"{key}.wav", file=script)


def cpu_seconds() -> float:
    """Of this process and of its finished children."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("decoder", metavar="DECODER")
    parser.add_argument("--rival", action="append", default=[], metavar="NAME=COMMAND")
    parser.add_argument("--strength", type=float, default=0.5, help="ours (0.5)")
    parser.add_argument("--work", type=Path, default=Path(__file__).parent / "work")
    args = parser.parse_args()
    reference = words_by_key((args.data / "text").read_text())
    words = np.array([len(line) for line in reference.values()])
    unprocessed = word_errors(reference, words_by_key(shell(args.decoder, args.data)))
    print("| Front end | WER | Change, paired 95 % interval | CPU seconds |")
    print("| --- | ---: | ---: | ---: |")
    print(f"| Unprocessed | {100 * unprocessed.sum() / words.sum():.1f} | | |", flush=True)
    for name, _, command in [("kaldi_mf", "", ""), *(one.partition("=") for one in args.rival)]:
        folder = args.work.resolve() / name
        before = cpu_seconds()
        if command:
            shell(command, args.data, folder)
        else:
            enhance(args.data, folder, args.strength)
        seconds = cpu_seconds() - before
        errors = word_errors(reference, words_by_key(shell(args.decoder, folder)))
        change = "{:+.1f} to {:+.1f}".format(*paired_interval(errors - unprocessed, words))
        rate = 100 * errors.sum() / words.sum()
        print(f"| {name} | {rate:.1f} | {change} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
