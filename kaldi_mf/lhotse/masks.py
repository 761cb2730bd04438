"""Masks that are stored beside their cuts."""

import warnings
import zlib
from collections.abc import Iterable
from pathlib import Path

from lhotse import CutSet
from lhotse.cut import Cut
from lhotse.cut.data import DataCut
from lhotse.features.io import NumpyFilesWriter
from lhotse.utils import fastcopy

from kaldi_mf.errors import MfError
from kaldi_mf.lhotse.extractors import MfFbank, MfMfcc
from kaldi_mf.lhotse.stale_masks import OWNER, has_our_mask


def attach_masks(
    cuts: Iterable[Cut], extractor: MfFbank | MfMfcc, storage_path: str | Path
) -> CutSet:
    """Copies of the cuts with their masks stored in a folder; `cut.load_mask()` reads one back."""
    with_masks = []
    with NumpyFilesWriter(storage_path) as writer:
        for index, cut in enumerate(cuts):
            if not isinstance(cut, DataCut):
                raise MfError(
                    f"{cut.id} is a {type(cut).__name__}, which cannot hold a mask of its own; "
                    "attach masks before padding, and after save_audios() for mixtures"
                )
            if cut.has_custom("mask") and not has_our_mask(cut):
                warnings.warn("the copies lose the field 'mask' that the cuts had", stacklevel=2)
            mask = extractor.extract_mask(cut.load_audio(), cut.sampling_rate)
            # A cut's id is text, and no safe file name.
            key = f"{index:09}-{zlib.crc32(cut.id.encode() + mask.tobytes()):08x}"
            stored = writer.store_array(
                key, mask, frame_shift=extractor.frame_shift, temporal_dim=0, start=cut.start
            )
            with_masks.append(fastcopy(cut, custom={**(cut.custom or {}), "mask": stored, **OWNER}))
    return CutSet.from_cuts(with_masks)
