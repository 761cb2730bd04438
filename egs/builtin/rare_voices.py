"""Sounds that belong to a talker and that read speech lacks, made from it with the WORLD vocoder.

Without them a network takes whatever is steady or unvoiced for noise.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyworld
from decoding import RATE
from scipy.ndimage import gaussian_filter1d
from speech_sources import Recording

Rng = np.random.Generator

FRAME_MS = 10
SOURCES = 240
WEIGHT = 1.0  # Makes them about 8 % of the training speech.
KINDS = ("held", "hesitant", "sung", "whispered", "childlike", "keys")  # Their keys start so.
KEY_ROWS = (697, 770, 852, 941)
KEY_COLUMNS = (1209, 1336, 1477, 1633)


class Voice(NamedTuple):
    pitch: np.ndarray  # For each frame, in Hz; 0 where unvoiced.
    envelope: np.ndarray  # Frames × FFT bins.
    aperiodicity: np.ndarray  # The same shape.

    def frames(self, index: np.ndarray) -> "Voice":
        return Voice(*(part[index] for part in self))

    def vowels(self) -> np.ndarray:
        """The voiced frames that are louder than their neighbours, and within 13 dB of the peak."""
        power = gaussian_filter1d(self.envelope.sum(axis=1), 2)
        is_peak = (power > np.roll(power, 1)) & (power > np.roll(power, -1))
        return np.flatnonzero(is_peak & (self.pitch > 0) & (power > power.max() / 20))

    def with_formants_raised(self, factor: float) -> "Voice":
        bins = np.arange(self.envelope.shape[1])
        warped = np.array([np.interp(bins / factor, bins, row) for row in self.envelope])
        return self._replace(envelope=warped)


def wander(rng: Rng, frames: int, smoothing: float) -> np.ndarray:
    """Smooth noise of unit variance."""
    noise = gaussian_filter1d(rng.standard_normal(frames), smoothing, mode="wrap")
    return noise / noise.std()


def alive(voice: Voice, rng: Rng, vibrato_semitones: float) -> Voice:
    """With drift, jitter and shimmer, from none to plenty."""
    frames = len(voice.pitch)
    phase = 2 * np.pi * rng.uniform(4.5, 7) * np.arange(frames) * FRAME_MS / 1000
    semitones = vibrato_semitones * np.sin(phase)
    semitones += rng.random() ** 2 * (0.5 * wander(rng, frames, 25) + 0.15 * wander(rng, frames, 1))
    nepers = rng.random() ** 2 * (0.5 * wander(rng, frames, 20) + 0.15 * wander(rng, frames, 1))
    pitch = voice.pitch * 2 ** (semitones / 12)
    return Voice(pitch, voice.envelope * np.exp(nepers)[:, None], voice.aperiodicity)


def held(voice: Voice, rng: Rng) -> Voice:
    """One vowel, for 1 to 7 s."""
    voice = voice.frames(np.full(rng.integers(100, 700), rng.choice(voice.vowels())))
    voice = voice._replace(aperiodicity=voice.aperiodicity ** rng.uniform(1, 3))
    return alive(voice, rng, rng.random() ** 3 * 0.6)


def _drawn_out(voice: Voice, rng: Rng, share: float) -> np.ndarray:
    """Frame numbers in which that share of the vowels lasts 0.15 to 1.6 s."""
    repeats = np.ones(len(voice.pitch), int)
    for frame in voice.vowels():
        if rng.random() < share:
            repeats[max(0, frame - 1) : frame + 2] = np.exp(rng.uniform(1.6, 4))
    return np.repeat(np.arange(len(repeats)), repeats)[:1200]


def hesitant(voice: Voice, rng: Rng) -> Voice:
    return alive(voice.frames(_drawn_out(voice, rng, 0.2)), rng, 0)


def sung(voice: Voice, rng: Rng) -> Voice:
    """A note on each vowel."""
    vowels = voice.vowels()
    notes = rng.uniform(0, 12) + rng.integers(-4, 8, len(vowels))
    index = _drawn_out(voice, rng, 0.9)
    melody = gaussian_filter1d(notes[np.abs(index[:, None] - vowels).argmin(axis=1)], 2)
    pitch = np.median(voice.pitch[vowels]) * 2 ** (melody / 12)
    voice = voice.frames(index)
    voice = Voice(pitch * (voice.pitch > 0), voice.envelope, voice.aperiodicity**1.5)
    return alive(voice, rng, rng.random() ** 2)


def whispered(voice: Voice, rng: Rng) -> Voice:
    """With no voicing, the low bands are weak and the formants a little higher."""
    hertz = np.linspace(1, RATE / 2, voice.envelope.shape[1])
    high_pass = 1 / (1 + (rng.uniform(400, 1200) / hertz) ** rng.uniform(2, 4))
    voice = Voice(0 * voice.pitch, voice.envelope * high_pass, np.ones_like(voice.envelope))
    return voice.with_formants_raised(rng.uniform(1, 1.1))


def childlike(voice: Voice, rng: Rng) -> Voice:
    factor = rng.uniform(260, 430) / np.median(voice.pitch[voice.vowels()])
    return voice._replace(pitch=voice.pitch * factor).with_formants_raised(rng.uniform(1.15, 1.35))


def high_note(vowel: np.ndarray, rng: Rng) -> np.ndarray:
    """A held vowel's samples, sung again at 250 to 800 Hz. Few harmonics are left of it."""
    middle = vowel[RATE // 4 : RATE // 2].astype(float)
    voice = Voice(*pyworld.wav2world(middle, RATE, frame_period=FRAME_MS))
    voice = voice.frames(np.full(rng.integers(100, 500), len(voice.pitch) // 2))
    pitch = np.full(len(voice.pitch), np.exp(rng.uniform(np.log(250), np.log(800))))
    voice = Voice(pitch, voice.envelope, np.minimum(voice.aperiodicity, 0.9) ** rng.uniform(2, 30))
    voice = alive(voice.with_formants_raised(rng.uniform(1, 1.2)), rng, rng.random() ** 3 * 0.6)
    samples = pyworld.synthesize(*map(np.ascontiguousarray, voice), RATE, FRAME_MS)
    return _recording("note", 0, samples).samples


def key_tones(rng: Rng) -> np.ndarray:
    """A number dialled on a telephone."""
    pieces = []
    for _ in range(rng.integers(3, 12)):
        time = np.arange(int(RATE * np.exp(rng.uniform(-2.8, -0.7)))) / RATE
        low, high = (np.sin(2 * np.pi * rng.choice(f) * time) for f in (KEY_ROWS, KEY_COLUMNS))
        pieces += [low + rng.uniform(1, 1.4) * high, np.zeros(int(RATE * rng.uniform(0.05, 0.4)))]
    return np.concatenate(pieces)


def _recording(kind: str, number: int, samples: np.ndarray) -> Recording:
    levelled = (samples * (16000 / np.abs(samples).max())).astype(np.int16)
    return Recording(f"{kind}-{number:03}", f"{kind}-{number:03}", levelled, WEIGHT)


def rare_voices(read: Sequence[Recording]) -> Iterator[Recording]:
    """Each is a speaker of its own."""
    rng = np.random.default_rng(0)
    for number, index in enumerate(rng.permutation(len(read))[:SOURCES]):
        samples = read[index].samples[: 6 * RATE].astype(float)
        voice = Voice(*pyworld.wav2world(samples, RATE, frame_period=FRAME_MS))
        if not len(voice.vowels()):
            continue
        for change in (held, (sung, hesitant, sung, whispered, childlike, whispered)[number % 6]):
            parts = map(np.ascontiguousarray, change(voice, rng))
            yield _recording(change.__name__, number, pyworld.synthesize(*parts, RATE, FRAME_MS))
        if number % 8 == 0:
            yield _recording("keys", number, key_tones(rng))
