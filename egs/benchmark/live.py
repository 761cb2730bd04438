#!/usr/bin/env python3
"""Print what live streams cost: on two threads, in delay, and in memory. It needs two idle cores.

WAV_SCP lists plain files at 16 kHz. Every stream gets chunks of 100 ms.
"""

import argparse
import multiprocessing
import os
import time
from pathlib import Path
from threading import Thread

import numpy as np
from in_process import recordings

from kaldi_mf import Extractor, Stream

CHUNK_SAMPLES = 1600
CHUNK_SECONDS = 0.1
ROUNDS = 50
LOADS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3)  # Shares of the pace of full batches.
MOST_DELAY_SECONDS = 0.02


def feed(extractor: Extractor, chunks: np.ndarray) -> None:
    """One stream, as fast as it goes."""
    stream = extractor.stream()
    for chunk in chunks:
        stream.accept_waveform(chunk)
        stream.take()


def chunks_per_second(extractor: Extractor, chunks: np.ndarray, worker: type, count: int) -> float:
    """By the clock on the wall, with a stream on each of `count` threads or processes."""
    workers = [worker(target=feed, args=(extractor, chunks)) for _ in range(count)]
    start = time.perf_counter()
    for one in workers:
        one.start()
    for one in workers:
        one.join()
    return count * len(chunks) / (time.perf_counter() - start)


def resident_bytes() -> int:
    """This process's, on Linux."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def bytes_per_stream(extractor: Extractor, chunks: np.ndarray, count: int = 1000) -> float:
    """Once each has had a few chunks."""
    before = resident_bytes()
    streams = [extractor.stream() for _ in range(count)]
    for stream in streams:
        for chunk in chunks[:2]:
            stream.accept_waveform(chunk)
            stream.take()
    return (resident_bytes() - before) / count


def serve(extractor: Extractor, chunks: np.ndarray, count: int) -> np.ndarray:
    """On one thread, `count` streams whose chunks arrive in real time, evenly spread.

    Each call takes all the chunks that are waiting. Returns the seconds from each chunk's arrival
    to its features.
    """
    streams = [extractor.stream() for _ in range(count)]
    arrivals = time.perf_counter() + CHUNK_SECONDS * np.arange(ROUNDS * count) / count
    delays: list[float] = []
    while (done := len(delays)) < len(arrivals):
        time.sleep(max(0, arrivals[done] - time.perf_counter()))
        arrived = np.searchsorted(arrivals, time.perf_counter())
        due = range(done, np.clip(arrived, done + 1, done + count))
        waiting = {streams[n % count]: chunks[(n // count + n % count) % len(chunks)] for n in due}
        Stream.accept_many(waiting)
        for stream in waiting:
            stream.take()
        delays.extend(time.perf_counter() - arrivals[due])
    return np.array(delays)


def seconds_per_round(extractor: Extractor, chunks: np.ndarray, count: int) -> float:
    """Of CPU time, to give `count` streams a chunk each in one call."""
    streams = [extractor.stream() for _ in range(count)]
    times = []
    for number in range(7):
        start = time.process_time()
        Stream.accept_many(dict(zip(streams, np.roll(chunks, number, axis=0), strict=False)))
        for stream in streams:
            stream.take()
        times.append(time.process_time() - start)
    return float(np.median(times))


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
    print(f"Memory: {bytes_per_stream(extractor, chunks) / 1000:.0f} kB a stream")

    ways = [(Thread, 1), (Thread, 2), (multiprocessing.get_context("fork").Process, 2)]
    rates = np.array(
        [[chunks_per_second(extractor, chunks, *way) for way in ways] for _ in range(args.runs)]
    )
    _, threads, processes = np.median(rates / rates[:, :1], axis=0)
    print(f"Two threads do {threads:.2f} times the work of one, and two processes {processes:.2f}")

    few, many = (seconds_per_round(extractor, chunks, count) for count in (100, 1000))
    print(f"1000 streams in one call take {many / few:.1f} times as long as 100")

    for load in LOADS:
        count = int(load * CHUNK_SECONDS * 100 / few)
        median, high = np.percentile(serve(extractor, chunks, count), [50, 99])
        print(
            f"{count} live streams on one core: a chunk's delay has a median of "
            f"{1000 * median:.1f} ms, and a 99th percentile of {1000 * high:.1f} ms"
        )
        if high < MOST_DELAY_SECONDS:
            break


if __name__ == "__main__":
    main()
