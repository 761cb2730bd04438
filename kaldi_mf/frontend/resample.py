"""Kaldi's resampler: a Hann-windowed sinc with six zero crossings on each side."""

import math

import numpy as np

from kaldi_mf.arrays import Array, checked_rate
from kaldi_mf.errors import Skip
from kaldi_mf.frontend.framing import overlapping
from kaldi_mf.frontend.options import FrontOptions

_ZERO_CROSSINGS = 6
_BLOCK_SAMPLES = 2**20


def resample(samples: Array, source: int, target: int) -> Array:
    """One channel as float32, taken from the rate `source` to the rate `target`."""
    # The pattern repeats: every `stride` samples in give `phases` samples out.
    common = math.gcd(source, target)
    stride = source // common
    phases = target // common
    cutoff = 0.99 * min(source, target) / 2
    width = _ZERO_CROSSINGS / (2 * cutoff)
    reach = math.ceil(width * source) + 1
    starts = np.arange(phases) * stride // phases
    # Phases × taps: the input samples under each phase's filter, and their lags in seconds.
    taps = starts[:, None] + np.arange(-reach, reach + 1)
    lags = taps / source - np.arange(phases)[:, None] / target
    window = np.where(np.abs(lags) < width, 0.5 + 0.5 * np.cos(np.pi * lags / width), 0)
    weights = (window * 2 * cutoff * np.sinc(2 * cutoff * lags) / source).astype(np.float32)

    periods = math.ceil(len(samples) / stride)
    out = np.empty((periods, phases), np.float32)
    block = max(1, _BLOCK_SAMPLES // stride)
    for first in range(0, periods, block):
        count = min(block, periods - first)
        start = first * stride - reach
        stop = (first + count) * stride + reach
        piece = samples[max(start, 0) : stop].astype(np.float32)
        piece = np.pad(piece, (max(-start, 0), max(stop - len(samples), 0)))
        rows = overlapping(piece, 2 * reach + 1, 1)
        for phase, offset in enumerate(starts):
            out[first : first + count, phase] = np.einsum(
                "ij,j->i", rows[offset::stride][:count], weights[phase]
            )
    length = math.ceil(len(samples) * phases / stride)
    return out.ravel()[:length]


def at_front_rate(samples: Array, rate: float, options: FrontOptions) -> Array:
    """The samples at --sample-frequency, if the options allow the change.

    If not, a tool skips the recording, as Kaldi's do.
    """
    wanted = options.sample_frequency
    rate = checked_rate(rate)
    if rate == wanted:
        return samples
    if not 1000 <= rate <= 384000:
        raise Skip(f"the audio's sample rate, {rate:g} Hz, is outside [1000, 384000]")
    if not (options.allow_downsample if rate > wanted else options.allow_upsample):
        switch = "--allow-downsample" if rate > wanted else "--allow-upsample"
        raise Skip(
            f"the audio is at {rate:g} Hz but --sample-frequency={wanted:g}; "
            f"change that, or set {switch}=true"
        )
    return resample(samples, int(rate), int(wanted))
