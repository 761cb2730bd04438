"""Write a hiss and a surging rumble into WORK/noise, and a voice across a room into WORK/talker."""

import sys
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import fftconvolve

RATE = 16000
SECONDS = 10
RT60 = 0.5

work = Path(sys.argv[1])
white = np.random.default_rng(0).standard_normal(RATE * SECONDS)
time = np.arange(len(white)) / RATE
hertz = np.fft.rfftfreq(len(white), 1 / RATE)
surge = 1 + 0.5 * np.sin(2 * np.pi * 0.6 * time)
rumble = np.fft.irfft(np.fft.rfft(white) / (200 + hertz)) * surge

room = (white * 1000 ** (-time / RT60))[: int(RT60 * RATE)]
room[0] = np.linalg.norm(room) / 2  # The direct sound, 6 dB under the reverberation.
utterances = sorted(Path(__file__).parent.glob("toy/audio/*.flac"))
talker = fftconvolve(np.concatenate([soundfile.read(path)[0] for path in utterances]), room)

for name, noise in {"noise/hiss": white, "noise/rumble": rumble, "talker/far": talker}.items():
    path = work / f"{name}.wav"
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, 0.05 * noise / noise.std(), RATE)
