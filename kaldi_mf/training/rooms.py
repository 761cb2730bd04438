"""Random room impulse responses."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from kaldi_mf.arrays import Array

_DIRECT_SECONDS = 0.0025
_EARLY_SECONDS = 0.015  # A frame hears what comes this soon as colour, not as echo.
_CROSSOVERS = (0, 400, 1500, 4000)  # In Hz; each band has its own decay time.


def from_direct_sound(response: Array) -> Array:
    """A recorded response less its delay, as float32."""
    response = response.astype(np.float32)
    sizes = np.abs(response)
    first = int(np.argmax(sizes > sizes.max() / 2))
    return response[max(0, first - 8) :]


class Rooms:
    """Half of the responses are `recorded` ones, if there are any. All are at `rate`."""

    def __init__(self, recorded: Sequence[Array], rate: int, rng: np.random.Generator) -> None:
        self.recorded = [from_direct_sound(response) for response in recorded]
        self.rate = rate
        self.rng = rng

    def __call__(self) -> Array:
        """A response whose early part has unit energy, so the dry speech keeps its level."""
        if self.recorded and self.rng.random() < 0.5:
            response = self.recorded[self.rng.integers(len(self.recorded))].copy()
            nearer_or_further = 10 ** (self.rng.uniform(-4, 2) / 20)
            response[8 + int(_DIRECT_SECONDS * self.rate) :] *= nearer_or_further
        else:
            response = self.generated(direct_db=self.rng.uniform(-8, 12))
        return response / np.linalg.norm(response[: int(_EARLY_SECONDS * self.rate)])

    def generated(self, direct_db: float) -> Array:
        """A direct sound `direct_db` above its echo, which grows denser as it decays."""
        rng = self.rng
        decay_seconds = np.exp(rng.uniform(np.log(0.15), np.log(1.0)))
        time = np.arange(fft.next_fast_len(int(decay_seconds * self.rate), True)) / self.rate
        density = 0.01 + (time / rng.uniform(0.01, 0.08)) ** 2
        arrives = (rng.random(len(time)) < density) & (time > rng.uniform(0.001, 0.012))
        reflections = arrives * rng.standard_normal(len(time)) / np.sqrt(np.minimum(density, 1))
        spectrum = fft.rfft(reflections.astype(np.float32))
        band_of_bin = np.digitize(fft.rfftfreq(len(time), 1 / self.rate), _CROSSOVERS) - 1
        damping = rng.uniform(-0.05, 0.3)  # Walls and air take the high bands first.
        echo = np.zeros(len(time), np.float32)
        for band in range(len(_CROSSOVERS)):
            seconds = decay_seconds * np.exp(rng.normal(-damping * (band - 1), 0.08))
            in_band = fft.irfft(spectrum * (band_of_bin == band), len(time))
            echo += in_band * np.exp(np.log(1e-3) * time / seconds)
        echo *= 10 ** (-direct_db / 20) / np.linalg.norm(echo)
        echo[0] += 1
        return echo
