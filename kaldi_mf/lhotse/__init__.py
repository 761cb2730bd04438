"""Lhotse's way in. Importing this registers the extractors and the audio transform.

The core never imports it.
"""

from kaldi_mf.lhotse import kaldi_export  # noqa: F401
from kaldi_mf.lhotse.audio import enhance
from kaldi_mf.lhotse.configs import MfFbankConfig, MfMfccConfig
from kaldi_mf.lhotse.extractors import MfFbank, MfMfcc
from kaldi_mf.lhotse.masks import attach_masks

__all__ = ["MfFbank", "MfFbankConfig", "MfMfcc", "MfMfccConfig", "attach_masks", "enhance"]
