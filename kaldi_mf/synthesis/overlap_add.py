"""A time-varying filter on the front end's own frames."""

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.framing import first_sample, overlap_add_windows, overlapping
from kaldi_mf.frontend.options import FrontOptions

_CACHE_FRAMES = 128


class OverlapAdd:
    """Works out the part of the audio that gains remove, so that a gain of 1 is exact.

    Samples and gains arrive in pieces of any length. Past the first and the last frame, which do
    not cover the recording's ends, those frames' gains hold.
    """

    def __init__(self, options: FrontOptions) -> None:
        self.size = options.window_size
        self.shift = options.window_shift
        self.fft_size = options.fft_size
        self.analysis, self.synthesis = overlap_add_windows(options)
        self.overlap = -(-self.size // self.shift)
        start = first_sample(0, options)
        self.early_frames = (start + self.size - 1) // self.shift  # They reach the first sample.
        self.early_samples = self.early_frames * self.shift - start
        self.samples = np.zeros(self.early_samples, np.float32)  # From the next frame's start.
        self.recent = np.zeros((self.overlap - 1, self.overlap, self.shift), np.float32)
        self.last_gains = np.ones((1, self.fft_size // 2 + 1), np.float32)

    def add_samples(self, samples: Array) -> None:
        """They wait for their gains."""
        self.samples = np.concatenate([self.samples, samples], dtype=np.float32)

    def add_gains(self, gains: Array) -> tuple[Array, Array]:
        """From gains on amplitude, frames × FFT bins: the samples that are now complete, and the
        part to take from them.
        """
        if len(gains):
            self.last_gains = gains[-1:]
            gains = np.concatenate([np.repeat(gains[:1], self.early_frames, axis=0), gains])
            self.early_frames = 0
        blocks = [
            self._removed(gains[start : start + _CACHE_FRAMES], start * self.shift)
            for start in range(0, len(gains), _CACHE_FRAMES)
        ]
        done, self.samples = np.split(self.samples, [len(gains) * self.shift])
        removed = np.concatenate(blocks)[: len(done)] if blocks else done
        skipped = min(self.early_samples, len(done))
        self.early_samples -= skipped
        return done[skipped:], removed[skipped:]

    def finish(self) -> tuple[Array, Array]:
        """As add_gains, for all the samples that are left."""
        frames = -(-len(self.samples) // self.shift)
        return self.add_gains(np.repeat(self.last_gains, frames, axis=0))

    def _removed(self, gains: Array, start: int) -> Array:
        """The first `shift` samples of each frame, which no later frame touches."""
        count = len(gains)
        span = np.zeros((count - 1) * self.shift + self.size, np.float32)
        available = self.samples[start : start + len(span)]
        span[: len(available)] = available
        frames = overlapping(span, self.size, self.shift) * self.analysis
        spectra = np.fft.rfft(frames, self.fft_size, norm="ortho")
        spectra *= 1 - gains
        filtered = np.fft.irfft(spectra, self.fft_size, norm="ortho")[:, : self.size]
        padded = np.zeros((count, self.overlap * self.shift), np.float32)
        np.multiply(filtered, self.synthesis, out=padded[:, : self.size])
        parts = np.concatenate([self.recent, padded.reshape(count, self.overlap, self.shift)])
        self.recent = parts[count:]
        total = np.zeros((count, self.shift), np.float32)
        for age in range(self.overlap):
            total += parts[self.overlap - 1 - age :][:count, age]
        return total.ravel()
