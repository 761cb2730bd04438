#!/usr/bin/env python3
"""Print how the default behaves at the extremes: tiny jobs, long recordings, many files, streams.

WAV_SCP lists plain files at 16 kHz, which are repeated to make the hours. Needs two idle cores.
"""

import argparse
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
from speed import measure

RATE = 16000
TOOL = "mf-compute-mfcc-feats --print-args=false --verbose=-1"


def wall_time(command: str) -> float:
    started = time.monotonic()
    subprocess.run(["bash", "-e", "-c", command], check=True, stdout=subprocess.DEVNULL)
    return time.monotonic() - started


def script(path: Path, files: list[str], count: int) -> str:
    path.write_text("".join(f"u{n:06} {files[n % len(files)]}\n" for n in range(count)))
    return f"scp:{path}"


def start_up(work: Path, files: list[str]) -> None:
    job = f"{TOOL} {script(work / 'one.scp', files, 1)} ark:/dev/null"
    for name, command in {"--help": f"{TOOL} --help", "One utterance": job}.items():
        print(f"{name}: {np.median([wall_time(command) for _ in range(5)]):.2f} s")
    together = wall_time(f"for n in $(seq 20); do {job} & done; wait")
    print(f"20 such jobs at once: {together:.2f} s for all")


def many_utterances(work: Path, files: list[str], per_hour: int) -> None:
    tenth, half, hour = (
        f"{TOOL} {script(work / f'{part}.scp', files, per_hour // part)} ark:/dev/null"
        for part in (10, 2, 1)
    )
    runs = tenth, hour, f"{hour} --nj=2", f"{half} & {half}; wait"
    small, one, workers, jobs = np.median([list(map(wall_time, runs)) for _ in range(3)], axis=0)
    print(f"Ten times the utterances: {one / small:.1f} times as long")
    print(f"An hour as two jobs: {one / jobs:.2f} times as fast; with --nj=2: {one / workers:.2f}")


def long_recording(work: Path, audio: np.ndarray) -> None:
    results = []
    for minutes in (12, 120):
        with soundfile.SoundFile(work / "long.wav", "w", RATE, 1) as file:
            for _ in range(minutes):
                file.write(audio[: 60 * RATE])
        source = script(work / "long.scp", [f"{work}/long.wav"], 1)
        results.append(measure(f"{TOOL} {source} ark:/dev/null"))
    (short, _), (long, memory) = results
    print(f"Two hours in one file: {long / short:.1f} times as long as a tenth, in {memory:.0f} MB")


def many_archives(work: Path) -> None:
    entry = b"a  [\n" + b" 9" * 23 + b" ]\n"
    for n in range(2000):
        (work / f"{n}.ark").write_bytes(entry)
    source = script(work / "arks.scp", [f"{work}/{n}.ark:2" for n in range(2000)], 100000)
    tool = "mf-reconstruct-feats --print-args=false --verbose=-1 --reconstruct=none"
    seconds = wall_time(f"ulimit -n 256; {tool} {source} ark:/dev/null")
    print(f"100,000 entries in 2,000 archives, with 256 open files: {seconds:.0f} s")


def long_stream(audio: np.ndarray) -> None:
    from kaldi_mf import Extractor

    stream = Extractor(dither=0).stream()
    marks = {}
    for minute in range(180):
        taken = []
        for chunk in np.split(audio[: 60 * RATE], 60):
            stream.accept_waveform(chunk)
            taken.append(stream.take()[0])
        if minute in (4, 179):
            marks[minute] = np.vstack(taken), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    drift = np.abs(marks[179][0] - marks[4][0]).max()
    growth = marks[179][1] - marks[4][1]
    print(f"A minute looped for three hours: drift {drift:.1g}, memory +{growth / 1024:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("script", type=Path, metavar="WAV_SCP")
    rows = parser.parse_args().script.read_text().splitlines()
    files = [row.split(maxsplit=1)[1] for row in rows]
    recordings = [soundfile.read(file, dtype="int16")[0] for file in files[:200]]
    per_hour = int(3600 * RATE * len(files) / sum(soundfile.info(file).frames for file in files))
    minute = np.resize(np.concatenate(recordings), 60 * RATE)
    with tempfile.TemporaryDirectory() as folder:
        start_up(Path(folder), files)
        many_utterances(Path(folder), files, per_hour)
        long_recording(Path(folder), minute)
        many_archives(Path(folder))
    long_stream(minute)


if __name__ == "__main__":
    main()
