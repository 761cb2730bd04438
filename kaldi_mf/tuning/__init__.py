"""Choosing a strength for a recogniser that is only a command."""
