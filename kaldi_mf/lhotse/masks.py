"""Masks that are stored beside their cuts."""

import functools
import warnings
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from lhotse import CutSet, MonoCut, MultiCut
from lhotse.array import TemporalArray
from lhotse.cut import Cut
from lhotse.cut.data import DataCut
from lhotse.features.io import NumpyFilesWriter
from lhotse.utils import fastcopy

from kaldi_mf.errors import MfError
from kaldi_mf.lhotse.extractors import MfFbank, MfMfcc

# The methods of a cut after which its mask is wrong. A change of level leaves it right.
_CHANGE_THE_MASK = (
    "perturb_speed",
    "perturb_tempo",
    "reverb_rir",
    "dereverb_wpe",
    "narrowband",
    "clip_amplitude",
    "compress",
)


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
            mask = extractor.extract_mask(cut.load_audio(), cut.sampling_rate)
            # A cut's id is text, and no safe file name.
            key = f"{index:09}-{zlib.crc32(cut.id.encode() + mask.tobytes()):08x}"
            stored = writer.store_array(
                key, mask, frame_shift=extractor.frame_shift, temporal_dim=0, start=cut.start
            )
            with_masks.append(fastcopy(cut, custom={**(cut.custom or {}), "mask": stored}))
    return CutSet.from_cuts(with_masks)


def without_mask(cut: DataCut, change: str) -> DataCut:
    """Before a `change` to its audio, which would make its mask wrong."""
    custom = dict(cut.custom or {})
    if not isinstance(custom.pop("mask", None), TemporalArray):
        return cut
    warnings.warn(
        f"{change} changes the audio, so the cut's mask is dropped; call attach_masks afterwards",
        stacklevel=3,
    )
    return fastcopy(cut, custom=custom or None)


def _dropping_mask(transform: Callable[..., Cut]) -> Callable[..., Cut]:
    @functools.wraps(transform)
    def transformed(cut: DataCut, *args: Any, **kwargs: Any) -> Cut:
        return transform(without_mask(cut, transform.__name__), *args, **kwargs)

    return transformed


def _drop_masks_when_audio_changes() -> None:
    """Lhotse detaches stale features, but keeps stale custom arrays and has no hook for them."""
    for kind in (DataCut, MonoCut, MultiCut):
        for name in _CHANGE_THE_MASK:
            if name in vars(kind):
                setattr(kind, name, _dropping_mask(vars(kind)[name]))


_drop_masks_when_audio_changes()
