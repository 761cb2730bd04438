"""Readers of Kaldi's model and graph files."""
