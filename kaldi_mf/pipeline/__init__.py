"""The one pipeline. The executables, the Python classes and the Lhotse extractors are shells."""
