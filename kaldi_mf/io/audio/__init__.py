"""Audio files and pipes. Knows no tables."""

from kaldi_mf.io.audio.reading import load_audio, read_audio
from kaldi_mf.io.audio.recording import Audio

__all__ = ["Audio", "load_audio", "read_audio"]
