"""Kaldi's GMM recognisers: reading, marginalised scoring and decoding."""
