"""The timed programs that are Python loops: in_process.py LOOP RATE WAV_SCP [NETWORK]."""

import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import soundfile

TOGETHER = 96  # Streams.


def recordings(script: str) -> Iterator[np.ndarray]:
    for line in Path(script).read_text().splitlines():
        yield soundfile.read(line.split(maxsplit=1)[1], dtype="int16")[0].astype(np.float32)


def peer(rate: int, script: str) -> None:
    """kaldi-native-fbank's plain MFCC, with Kaldi's default dither."""
    import kaldi_native_fbank as knf

    options = knf.MfccOptions()
    options.frame_opts.samp_freq = rate
    options.frame_opts.dither = 1.0
    for samples in recordings(script):
        mfcc = knf.OnlineMfcc(options)
        mfcc.accept_waveform(rate, samples.tolist())
        mfcc.input_finished()
        np.stack([mfcc.get_frame(frame) for frame in range(mfcc.num_frames_ready)])


def stream(rate: int, script: str, mask_model: str = "") -> None:
    """Our streaming interface, in chunks of 100 ms."""
    from kaldi_mf import Extractor

    extractor = Extractor(sample_frequency=rate, mask_model=mask_model)
    for samples in recordings(script):
        live = extractor.stream()
        for start in range(0, len(samples), rate // 10):
            live.accept_waveform(samples[start : start + rate // 10])
            live.take()
        live.input_finished()
        live.take()


def many(rate: int, script: str, mask_model: str = "") -> None:
    """The same chunks, for many streams in each call. When one ends, another joins."""
    from kaldi_mf import Extractor, Stream

    extractor = Extractor(sample_frequency=rate, mask_model=mask_model)
    waiting, size = recordings(script), rate // 10
    unsent = {}
    while True:
        unsent |= {extractor.stream(): one for one in islice(waiting, TOGETHER - len(unsent))}
        if not unsent:
            return
        if refused := Stream.accept_many({live: rest[:size] for live, rest in unsent.items()}):
            raise SystemExit(next(iter(refused.values())))
        for live, rest in unsent.items():
            if len(rest) <= size:
                live.input_finished()
            live.take()
        unsent = {live: rest[size:] for live, rest in unsent.items() if len(rest) > size}


def filter_48k(rate: int, script: str, mask_model: str = "") -> None:
    """A Filter at 48 kHz, in chunks of 20 ms. Each sample is repeated to reach that rate."""
    from kaldi_mf import Filter

    live = Filter(48000, mask_model=mask_model)
    for samples in recordings(script):
        wide = samples.astype(np.int16).repeat(48000 // rate)
        for start in range(0, len(wide), 960):
            live.process(wide[start : start + 960])
        live.flush()


def first(rate: int, script: str, mask_model: str = "") -> None:
    """One chunk, so that all of the time is start-up."""
    from kaldi_mf import Extractor

    live = Extractor(sample_frequency=rate, mask_model=mask_model).stream()
    live.accept_waveform(next(recordings(script))[: rate // 10])
    live.take()


if __name__ == "__main__":
    loops = {loop.__name__: loop for loop in (peer, stream, many, filter_48k, first)}
    loops[sys.argv[1]](int(sys.argv[2]), *sys.argv[3:])
