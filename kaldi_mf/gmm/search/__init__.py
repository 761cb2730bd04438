"""From log-likelihoods to words, posteriors and re-estimated masks."""
