"""Training examples: speech, rooms, noise and devices."""
