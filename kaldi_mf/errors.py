"""The one error type, and the logger that carries warnings."""

import logging

log = logging.getLogger("kaldi_mf")


class MfError(ValueError):
    """Bad input or options. The message is one line that names the cause."""
