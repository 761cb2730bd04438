#!/usr/bin/env python3
"""Print what live streams cost: on two threads, in delay, and in memory. It needs two idle cores.

WAV_SCP lists plain files at 16 kHz. Every stream gets chunks of 100 ms.
"""

import argparse
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from in_process import recordings

from kaldi_mf import Extractor

CHUNK_SAMPLES = 1600
CHUNK_SECONDS = 0.1
ROUNDS = 30
HEADROOM = 0.8


def feed(extractor: Extractor, chunks: np.ndarray) -> None:
    """One stream, as fast as it goes."""
    stream = extractor.stream()
    for chunk in chunks:
        stream.accept_waveform(chunk)
        stream.take()


def chunks_per_second(extractor: Extractor, chunks: np.ndarray, threads: int) -> float:
    """By the clock on the wall, with a stream on each thread."""
    start = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(feed, [extractor] * threads, [chunks] * threads))
    return threads * len(chunks) / (time.perf_counter() - start)


def resident_bytes() -> int:
    """This process's, on Linux."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def serve(extractor: Extractor, chunks: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """On one thread, `count` streams whose chunks arrive in real time, evenly spread.

    Returns the seconds from each chunk's arrival to its features, and the bytes of a stream.
    """
    before = resident_bytes()
    streams = [extractor.stream() for _ in range(count)]
    delays = []
    start = time.perf_counter()
    for number in range(ROUNDS * count):
        arrival = start + CHUNK_SECONDS * number / count
        time.sleep(max(0, arrival - time.perf_counter()))
        stream = streams[number % count]
        stream.accept_waveform(chunks[(number // count + number % count) % len(chunks)])
        stream.take()
        delays.append(time.perf_counter() - arrival)
    return np.array(delays), (resident_bytes() - before) / count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("script", metavar="WAV_SCP")
    parser.add_argument("--mask-model", default="")
    parser.add_argument("--runs", type=int, default=5, help="the median counts (5)")
    args = parser.parse_args()
    audio = np.concatenate(list(recordings(args.script)))
    chunks = np.resize(audio, (1000, CHUNK_SAMPLES))
    extractor = Extractor(mask_model=args.mask_model)
    feed(extractor, chunks[:50])
    rates = np.array(
        [[chunks_per_second(extractor, chunks, n) for n in (1, 2)] for _ in range(args.runs)]
    )
    print(f"Two threads do {np.median(rates[:, 1] / rates[:, 0]):.2f} times the work of one")
    count = int(HEADROOM * CHUNK_SECONDS * np.median(rates[:, 0]))
    delays, size = serve(extractor, chunks, count)
    median, high = 1000 * np.percentile(delays, [50, 99])
    print(f"{count} live streams on one core, which is {HEADROOM:.0%} of its pace")
    print(f"A chunk's delay: median {median:.1f} ms, 99th percentile {high:.1f} ms")
    print(f"Memory: {size / 1000:.0f} kB a stream")


if __name__ == "__main__":
    main()
