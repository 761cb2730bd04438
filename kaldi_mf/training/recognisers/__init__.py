"""Recognisers, and stand-ins for them, as training losses."""
