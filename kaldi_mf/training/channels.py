"""Random microphones, rooms and codecs."""

import numpy as np
from scipy import fft

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.mel import to_mel

Rng = np.random.Generator

# Responses are amplitudes at these frequencies.
GRID: Array = np.concatenate([np.arange(0, 400, 20), np.geomspace(400, 24000, 100)])
_OCTAVES = np.log2(np.maximum(GRID, 60) / 1000)


def slope(db_per_octave: float) -> Array:
    return 10 ** (db_per_octave * _OCTAVES / 20)


def equaliser(rng: Rng, depth_db: float) -> Array:
    """A tilt, and a few smooth peaks and dips."""
    knots = np.linspace(0, to_mel(8000), rng.integers(4, 14))
    ripple = np.interp(to_mel(GRID), knots, rng.normal(0, depth_db, len(knots)))
    return 10 ** (ripple / 20) * slope(rng.normal(0, depth_db / 3))


def band_pass(low: float, high: float, order: int = 4) -> Array:
    return 1 / np.sqrt((1 + (low / (GRID + 1)) ** (2 * order)) * (1 + (GRID / high) ** (4 * order)))


def room(rng: Rng, rate: int, length: int) -> Array:
    """The spectrum of a direct sound followed by a decaying tail."""
    decay_time = rng.uniform(0.1, 0.6)
    time = np.arange(int(decay_time * rate)) / rate
    response = rng.standard_normal(len(time)) * 10 ** (-3 * time / decay_time)
    response *= 10 ** (-rng.uniform(4, 20) / 20) / np.linalg.norm(response)
    response[0] = 1
    return fft.rfft(response.astype(np.float32), length)


def filtered(spectrum: Array, response: Array, rate: int, length: int) -> Array:
    """`length` samples from a spectrum. Where it came from more or fewer, this resamples."""
    spectrum = spectrum[: length // 2 + 1]
    gains = np.interp(np.arange(len(spectrum)) * (rate / length), GRID, response)
    return fft.irfft(spectrum * gains.astype(np.float32), length)


def coloured_noise(rng: Rng, response: Array, rate: int, length: int) -> Array:
    """Its density is that of white noise of unit variance, times the response squared."""
    spectrum = rng.standard_normal(length + 2, np.float32).view(np.complex64)
    return filtered(spectrum, response * np.sqrt(length / 2), rate, length)


def mu_law(samples: Array) -> Array:
    """Through G.711's eight bits and back."""
    peak = 2 * float(np.abs(samples).max()) + 1e-9
    codes = np.round(127 / np.log(256) * np.log1p(255 / peak * np.abs(samples)))
    return (np.sign(samples) * np.expm1(codes * np.log(256) / 127) * peak / 255).astype(np.float32)
