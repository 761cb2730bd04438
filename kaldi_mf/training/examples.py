"""Training examples: speech, a room, noise and a device, drawn afresh and put together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from scipy import fft

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.framing import overlapping
from kaldi_mf.frontend.mel import bin_frequencies
from kaldi_mf.mixing import active_power, looped, scaled_to_snr
from kaldi_mf.training import channels, devices
from kaldi_mf.training.corpus import Corpus
from kaldi_mf.training.noises import NoiseMaker
from kaldi_mf.training.rooms import Rooms
from kaldi_mf.training.speech import SpeechCutter, Utterance

FRAMES = 320
_SPEECH_RMS = 1500.0  # -27 dBFS
_POOL_SIZE = 200
T = TypeVar("T")


class _Pool(Generic[T]):
    """Making a signal costs more than mixing it, so each is used a few times."""

    def __init__(self, make: Callable[[], T], reuse: int, rng: np.random.Generator) -> None:
        self.make = make
        self.reuse = reuse
        self.rng = rng
        self.items: list[T] = []

    def __call__(self) -> T:
        if len(self.items) < _POOL_SIZE:
            self.items.append(self.make())
            return self.items[-1]
        if self.rng.random() < 1 / self.reuse:
            self.items[self.rng.integers(len(self.items))] = self.make()
        return self.items[self.rng.integers(len(self.items))]


@dataclass(frozen=True)
class Speech:
    """A talker before any noise. Spectra are power, FRAMES × FFT bins."""

    samples: Array  # As the microphone hears them, echo included.
    power: float
    dry: Array
    reverberant: Array  # The same array as `dry` where there is no room.
    colour: Array  # The power response of the random microphone, for each FFT bin.
    speaker: int
    pdfs: Array | None  # The aligned pdf of each frame.


@dataclass(frozen=True)
class Example:
    """A mixture, and the speech that is its target."""

    noisy: Array  # Power, frames × FFT bins.
    speech: Speech


class Examples:
    """With `general`, the speech is varied to stand for any corpus; without, it stays itself."""

    def __init__(
        self,
        front: FrontEnd,
        corpus: Corpus,
        speech: Sequence[Utterance],
        *,
        general: bool,
        in_rooms: float,
        synthetic_noise: bool = True,
        rng: np.random.Generator,
    ) -> None:
        options = front.options
        self.front = front
        self.general = general
        self.in_rooms = in_rooms
        self.rng = rng
        self.rate = int(options.sample_frequency)
        self.source_rate = speech[0].rate
        self.span = (FRAMES - 1) * options.window_shift + options.window_size
        self.length = 2 * int(fft.next_fast_len(self.span // 2 + 1, True))
        self.cutter = SpeechCutter(speech, rng)
        self.rooms = Rooms(corpus.rooms, self.source_rate, rng)
        voices = [utterance.trimmed for utterance in speech]
        maker = NoiseMaker(corpus.noises, voices, self.source_rate, self.rate, self.length, rng)
        varied = maker if general else maker.often_as_recorded
        self.noise = _Pool(varied if synthetic_noise else maker.as_recorded, 5, rng)
        self.speech = _Pool(self.make_speech, 3, rng)
        # The spectrum of white noise of unit variance, for a line's own hiss.
        self.hiss = self._spectrum(1e3 * rng.standard_normal(self.span, np.float32)) / 1e6

    def _spectrum(self, samples: Array) -> Array:
        power = self.front.analyse(samples[: self.span], int(self.rng.integers(2**30))).power
        assert power is not None
        return power

    def _power_response(self, response: Array) -> Array:
        gains = np.interp(bin_frequencies(self.front.options), channels.GRID, response)
        return (gains**2).astype(np.float32)

    def _microphone_floor(self) -> Array:
        """Every real microphone has a floor, and a recogniser expects to hear one."""
        tilt = self.rng.uniform(-4.5, 0.5)
        decibels = self.rng.uniform(-56, -46) - tilt
        level = _SPEECH_RMS * 10 ** (decibels / 20) * np.sqrt(self.rate / 16000)
        response = level * channels.slope(tilt) * channels.equaliser(self.rng, 1.5)
        return channels.coloured_noise(self.rng, response, self.rate, self.length)

    def make_speech(self) -> Speech:
        """A fresh talker, with a random speed and microphone, and perhaps a room."""
        rng = self.rng
        options = self.front.options
        speed = np.exp(rng.uniform(-0.16, 0.12) if self.general else rng.normal(0, 0.04))
        size = int(fft.next_fast_len(int(self.length * speed * self.source_rate / self.rate), True))
        segment = self.cutter.with_pauses(size) if self.general else self.cutter.as_recorded(size)
        spectrum = fft.rfft(segment.samples) * np.float32(self.length / size)
        response = channels.equaliser(rng, rng.uniform(0, 4 if self.general else 2))
        dry = channels.filtered(spectrum, response, self.rate, self.length)
        floor = np.zeros_like(dry)
        if self.general:
            gain = np.float32(_SPEECH_RMS / np.sqrt(active_power(dry, self.rate) + 1e-3))
            gain *= rng.random() > 0.015  # Sometimes nobody speaks.
            dry *= gain
            spectrum *= gain
            floor = self._microphone_floor()
        wet = dry + floor
        dry_spectrum = self._spectrum(wet)
        wet_spectrum = dry_spectrum
        if rng.random() < self.in_rooms:
            spectrum *= fft.rfft(self.rooms(), size)
            wet = channels.filtered(spectrum, response, self.rate, self.length) + floor
            wet_spectrum = self._spectrum(wet)
        pdfs = None
        if segment.pdfs is not None:
            centres = np.arange(FRAMES) * options.window_shift + options.window_size // 2
            pdfs = segment.pdfs[centres * size // self.length].astype(np.int64)
        power = max(active_power(wet, self.rate), _SPEECH_RMS**2 if self.general else 1e-3)
        colour = self._power_response(response)
        return Speech(
            wet[: self.span], power, dry_spectrum, wet_spectrum, colour, segment.speaker, pdfs
        )

    def _some_noise(self) -> Array:
        return looped(self.noise(), int(self.rng.integers(self.length)), self.span)

    def with_noise(self, speech: Speech, noiseless: float = 0.09) -> Array:
        """Its samples, to which noise is added in all but a `noiseless` share of calls."""
        rng = self.rng
        if rng.random() < noiseless:
            return speech.samples
        noise = self._some_noise()
        while rng.random() < 0.35:
            noise = noise + self._some_noise() * np.float32(10 ** rng.uniform(-1, 0))
        quiet_share = 0.06 if speech.dry is speech.reverberant else 0.45
        snr = rng.uniform(15, 35) if rng.random() < quiet_share else rng.uniform(-3, 19)
        noise = scaled_to_snr(noise, speech.power, snr)
        if rng.random() < 0.04:  # Noise that starts or stops.
            noise[:: rng.choice([-1, 1])][: rng.integers(self.span // 2)] *= rng.random() ** 3
        return speech.samples + noise

    def _through_recorder(self, samples: Array) -> tuple[Array, np.float32]:
        """Perhaps clipped or coded, and at a random level; and the gain on power of that level."""
        rng = self.rng
        if rng.random() < 0.03:
            samples = devices.clipped(rng, samples)
        if rng.random() < 0.05:
            samples = devices.coded(rng, samples, self.rate)
        decibels = rng.normal(0, 4) if rng.random() < 0.6 else rng.uniform(-28, 12)
        return samples * np.float32(10 ** (decibels / 20)), np.float32(10 ** (decibels / 10))

    def _with_muting(self, samples: Array) -> tuple[Array, Array]:
        """With muted stretches; and for each frame, the share of its window that is open."""
        gate = devices.mute_gate(self.rng, self.span, self.rate)
        samples = gate * samples + (1 - gate) * devices.idle_line(self.rng, self.span)
        window = self.front.window**2
        open_share = overlapping(gate, len(window), self.front.options.window_shift) @ window
        return samples, open_share / window.sum()

    def _through_cheap_microphone(self, spectra: list[Array]) -> list[Array]:
        response = self._power_response(channels.cheap_microphone(self.rng))
        # Next to no hiss stands for audio that was upsampled in floats, with no dither.
        hiss = self.hiss * np.float32(1.0 if self.rng.random() < 0.7 else 1e-3)
        return [power * response + hiss for power in spectra]

    def __call__(self, noiseless: float = 0.09) -> Example:
        """A fresh mixture. What a device does to its level and colour, it does to the targets."""
        rng = self.rng
        speech = self.speech()
        samples = self.with_noise(speech, noiseless)
        level = np.float32(1)
        if self.general:
            samples, level = self._through_recorder(samples)
        open_share = np.ones(FRAMES, np.float32)
        if rng.random() < 0.14:
            samples, open_share = self._with_muting(samples)
        muted = open_share < 0.01
        noisy = self._spectrum(samples)
        if rng.random() < 0.35:  # As a front end with no dither sees zeros.
            noisy[muted] = 0

        in_room = speech.reverberant is not speech.dry
        targets = [speech.dry, speech.reverberant] if in_room else [speech.dry]
        gains = level * open_share[:, None]
        targets = [gains * target for target in targets]
        for target in targets:
            target[muted] = noisy[muted]
        if self.general and rng.random() < 0.12:
            noisy, *targets = self._through_cheap_microphone([noisy, *targets])
        return Example(noisy, replace(speech, dry=targets[0], reverberant=targets[-1]))
