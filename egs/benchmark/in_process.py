"""The timed programs that are Python loops: in_process.py peer|stream RATE WAV_SCP [NETWORK]."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile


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


if __name__ == "__main__":
    {"peer": peer, "stream": stream}[sys.argv[1]](int(sys.argv[2]), *sys.argv[3:])
