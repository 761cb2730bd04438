"""From gains back to audio."""
