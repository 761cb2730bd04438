"""The built-in family: convolutions over patches of the spectrogram."""
