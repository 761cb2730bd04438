"""A noise-robust front end for Kaldi and Lhotse.

The names exported here, kaldi_mf.lhotse and kaldi_mf.torch are the public interface.
The rest is internal.
"""

import os
from typing import TYPE_CHECKING, Any

from kaldi_mf.errors import MfError

if TYPE_CHECKING:
    from kaldi_mf.extractor import Extractor
    from kaldi_mf.stream import Stream

# onnxruntime reads this as it is imported. Without it, it stores a device ID and queues telemetry.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

__version__ = "0.2.0"
__all__ = ["Extractor", "MfError", "Stream"]


def __getattr__(name: str) -> Any:
    # Late, because the executables set their thread count before numpy is loaded.
    if name == "Extractor":
        from kaldi_mf.extractor import Extractor

        return Extractor
    if name == "Stream":
        from kaldi_mf.stream import Stream

        return Stream
    raise AttributeError(f"module 'kaldi_mf' has no attribute {name!r}")
