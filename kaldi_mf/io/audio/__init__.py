"""Audio files and pipes. Knows no tables."""

from kaldi_mf.io.audio.reading import Audio, load_audio, read_audio

__all__ = ["Audio", "load_audio", "read_audio"]
