"""Kaldi's tables, pipes and options. Knows no speech processing."""
