"""Write two generated noises, a hiss and a surging rumble, into a folder."""

import sys
from pathlib import Path

import numpy as np
import soundfile

RATE = 16000
SECONDS = 10

white = np.random.default_rng(0).standard_normal(RATE * SECONDS)
hertz = np.fft.rfftfreq(len(white), 1 / RATE)
surge = 1 + 0.5 * np.sin(2 * np.pi * 0.6 * np.arange(len(white)) / RATE)
rumble = np.fft.irfft(np.fft.rfft(white) / (200 + hertz)) * surge
for name, noise in {"hiss": white, "rumble": rumble}.items():
    soundfile.write(Path(sys.argv[1]) / f"{name}.wav", 0.05 * noise / noise.std(), RATE)
