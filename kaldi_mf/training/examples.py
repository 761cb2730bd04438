"""Noisy and clean training examples, mixed on the fly and analysed by the real front end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy import fft

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.mel import bin_frequencies
from kaldi_mf.masks.neural_bands import BandMap
from kaldi_mf.masks.neural_input import NetworkInput
from kaldi_mf.mixing import active_power, looped, scaled_to_snr
from kaldi_mf.training import channels
from kaldi_mf.training.noises import NoiseMaker
from kaldi_mf.training.speech import SpeechCutter, Utterance

FRAMES = 320
Batch = dict[str, Array]
T = TypeVar("T")


class _Pool(Generic[T]):
    """Making a signal costs more than mixing it, so each is used a few times."""

    def __init__(self, make: Callable[[], T], reuse: int, rng: np.random.Generator) -> None:
        self.make, self.reuse, self.rng = make, reuse, rng
        self.items: list[T] = []

    def __call__(self) -> T:
        if len(self.items) < 300:
            self.items.append(self.make())
            return self.items[-1]
        if self.rng.random() < 1 / self.reuse:
            self.items[self.rng.integers(len(self.items))] = self.make()
        return self.items[self.rng.integers(len(self.items))]


@dataclass(frozen=True)
class Clean:
    samples: Array
    power: float
    targets: Batch


class Examples:
    """With `general`, the speech is varied to stand for any corpus; without, it stays itself."""

    def __init__(
        self,
        front: FrontEnd,
        speech: Sequence[Utterance],
        noises: Sequence[Array],
        *,
        general: bool,
        online: bool,
        synthetic_noise: bool = True,
        rng: np.random.Generator,
    ) -> None:
        options = front.options
        self.front, self.general, self.online, self.rng = front, general, online, rng
        self.rate, self.source_rate = int(options.sample_frequency), speech[0].rate
        self.span = (FRAMES - 1) * options.window_shift + options.window_size
        self.length = 2 * int(fft.next_fast_len(self.span // 2 + 1, True))
        self.fine, self.coarse = BandMap(front, coarse=False), BandMap(front, coarse=True)
        self.cutter = SpeechCutter(speech, rng)
        voices = [utterance.samples for utterance in speech]
        maker = NoiseMaker(noises, voices, self.source_rate, self.rate, self.length, rng)
        self.noise = _Pool(maker if synthetic_noise else maker.as_recorded, 8, rng)
        self.clean = _Pool(self.make_clean, 6, rng)

    def make_clean(self) -> Clean:
        rng = self.rng
        speed = np.exp(rng.uniform(-0.18, 0.14) if self.general else rng.normal(0, 0.04))
        size = int(fft.next_fast_len(int(self.length * speed * self.source_rate / self.rate), True))
        segment = self.cutter.with_pauses(size) if self.general else self.cutter.as_recorded(size)
        spectrum = fft.rfft(segment.samples) * np.float32(self.length / size)
        response = channels.equaliser(rng, rng.uniform(0, 5 if self.general else 2))
        if self.general:
            if rng.random() < 0.15:
                spectrum *= channels.room(rng, self.source_rate, size)
            if rng.random() < 0.15:
                response *= channels.band_pass(rng.uniform(50, 300), rng.uniform(3300, 7500))
        samples = channels.filtered(spectrum, response, self.rate, self.length)
        power = active_power(samples, self.rate) + 1e-3
        if self.general:
            # Every real microphone has a floor, and a recogniser expects to hear one.
            samples *= np.float32(1500 / np.sqrt(power))
            power = 1500.0**2
            tilt = rng.uniform(-4.5, 0.5)
            level = (
                1500 * 10 ** (rng.uniform(-56, -46) / 20 - tilt / 20) * (self.rate / 16e3) ** 0.5
            )
            floor = level * channels.slope(tilt) * channels.equaliser(rng, 1.5)
            samples += channels.coloured_noise(rng, floor, self.rate, self.length)
        observed = self.front.analyse(samples[: self.span], int(rng.integers(2**30)))
        options = self.front.options
        gains = np.interp(bin_frequencies(options), channels.GRID, response) ** 2
        white = self.front.white_spectrum()[None]
        colour = self.front.log_mel(white * gains) - self.front.log_mel(white)
        targets = {
            "clean": observed.log_mel,
            "clean_bands": self.fine.log_bands(observed),
            "colour": colour.astype(np.float32),
            "speaker": np.array(segment.speaker),
        }
        if segment.pdfs is not None:
            centres = np.arange(FRAMES) * options.window_shift + options.window_size // 2
            targets["pdfs"] = segment.pdfs[centres * size // self.length].astype(np.int64)
        return Clean(samples[: self.span], power, targets)

    def _some_noise(self) -> Array:
        return looped(self.noise(), int(self.rng.integers(self.length)), self.span)

    def corrupt(self, clean: Clean) -> Array:
        rng = self.rng
        if rng.random() < 0.09:
            return clean.samples
        noise = self._some_noise()
        while rng.random() < 0.4:
            noise = noise + self._some_noise() * np.float32(10 ** rng.uniform(-1, 0))
        snr = rng.uniform(-3, 21) if rng.random() < 0.93 else rng.uniform(21, 30)
        noise = scaled_to_snr(noise, clean.power, snr)
        if rng.random() < 0.04:  # Noise that starts or stops.
            noise[:: rng.choice([-1, 1])][: rng.integers(self.span // 2)] *= rng.random() ** 3
        noisy = clean.samples + noise
        return channels.mu_law(noisy) if self.general and rng.random() < 0.04 else noisy

    def _example(self, bands: BandMap) -> Batch:
        clean = self.clean()
        observed = self.front.analyse(self.corrupt(clean), int(self.rng.integers(2**30)))
        log_bands = bands.log_bands(observed)
        earlier = -np.inf
        if self.rng.random() < 0.25:  # In a long recording, speech has been heard before.
            loudest = np.log(np.exp(clean.targets["clean_bands"][:, :46]).mean(axis=1).max())
            earlier = loudest + self.rng.normal(-0.3, 0.7)
        misjudged = 0.0  # As if recorded at another gain, which only the online form notices.
        if self.online:
            misjudged = (
                self.rng.normal(0, 0.8) if self.rng.random() < 0.7 else self.rng.uniform(-5, 6)
            )
        inputs, snr = NetworkInput(bands, self.online, earlier, misjudged)(log_bands)
        heard = {"inputs": inputs, "snr": snr, "bands": log_bands, "noisy": observed.log_mel}
        return heard | clean.targets

    def batch(self, size: int, coarse: bool) -> Batch:
        examples = [self._example(self.coarse if coarse else self.fine) for _ in range(size)]
        return {name: np.stack([example[name] for example in examples]) for name in examples[0]}
