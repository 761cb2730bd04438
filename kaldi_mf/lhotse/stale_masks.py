"""Dropping the masks that we attached, once they no longer fit their cut's audio.

Lhotse detaches stale features, but keeps stale custom arrays and has no hook for them. So its
methods are wrapped here. They leave every cut that has no mask of ours as it is.
"""

import functools
import re
import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from lhotse import MonoCut, MultiCut
from lhotse.array import TemporalArray
from lhotse.cut import Cut, MixedCut, MixTrack, PaddingCut
from lhotse.cut.data import DataCut
from lhotse.utils import fastcopy, to_list

# A custom field beside the mask. It outlasts the storage key, as when a cut moves to memory.
OWNER = {"mask_source": "kaldi_mf"}
_OUR_KEY = re.compile(r"[0-9]{9}-[0-9a-f]{8}\.npy")


def has_our_mask(cut: Cut) -> bool:
    """Whether its field `mask` came from attach_masks."""
    custom = cut.custom or {}
    mask = custom.get("mask")
    if not isinstance(mask, TemporalArray):
        return False
    if mask.array.storage_type.startswith(("memory", "shar")):
        return all(custom.get(name) == value for name, value in OWNER.items())
    return bool(_OUR_KEY.search(str(mask.array.storage_key)))


def without_mask(cut: DataCut, change: str) -> DataCut:
    """For a `change` to its audio, which makes its mask wrong."""
    if not has_our_mask(cut):
        return cut
    warnings.warn(
        f"{change} changes the audio, so the cut's mask is dropped; call attach_masks afterwards",
        stacklevel=3,
    )
    custom = {name: value for name, value in cut.custom.items() if name not in ("mask", *OWNER)}
    return fastcopy(cut, custom=custom or None)


def _sounding(cut: MixedCut) -> list[MixTrack]:
    return [track for track in cut.tracks if not isinstance(track.cut, PaddingCut)]


def is_mixture(cut: MixedCut) -> bool:
    """Whether tracks sound at once. Padded and appended cuts are MixedCuts too."""
    spans = sorted((track.offset, track.offset + track.cut.duration) for track in _sounding(cut))
    return any(start < end - 1e-3 for (_, end), (start, _) in pairwise(spans))


def _differs(before: Cut, after: Cut) -> bool:
    """Whether the rate, the first channel or the place of the sound in time has changed."""
    if isinstance(before, MixedCut):
        first, *others = _sounding(before)
        return bool(others) or first.offset > 0 or _differs(first.cut, after)
    return any(
        value(before) != value(after)
        for value in (
            lambda cut: cut.sampling_rate,
            lambda cut: cut.start,
            lambda cut: to_list(cut.channel)[0],
        )
    )


# After these a mask is always wrong. A change of level leaves it right.
_CHANGE_THE_SOUND = (
    "perturb_speed",
    "perturb_tempo",
    "reverb_rir",
    "dereverb_wpe",
    "narrowband",
    "clip_amplitude",
    "compress",
)
# After these it is wrong if the new cut differs.
_MAY_CHANGE_IT = (
    "resample",
    "with_channels",
    "to_mono",
    "save_audio",
    "compute_and_store_features",
)


def _dropping_always(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapped(cut: DataCut, *args: Any, **kwargs: Any) -> Any:
        return method(without_mask(cut, method.__name__), *args, **kwargs)

    return wrapped


def _dropping_if_changed(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapped(cut: Cut, *args: Any, **kwargs: Any) -> Any:
        def checked(new: Cut) -> Cut:
            if not isinstance(new, DataCut) or not has_our_mask(new):
                return new
            augmented = method.__name__ == "save_audio" and kwargs.get("augment_fn")
            return without_mask(new, method.__name__) if augmented or _differs(cut, new) else new

        result = method(cut, *args, **kwargs)
        return list(map(checked, result)) if isinstance(result, list) else checked(result)

    return wrapped


def _dropping_when_mixed(initialise: Callable[..., None]) -> Callable[..., None]:
    """Every way to a mixture ends in MixedCut's constructor, manifests too."""

    @functools.wraps(initialise)
    def wrapped(cut: MixedCut, *args: Any, **kwargs: Any) -> None:
        initialise(cut, *args, **kwargs)
        masked = any(has_our_mask(track.cut) for track in cut.tracks)
        if masked and (cut.transforms or is_mixture(cut)):
            change = "a transform" if cut.transforms else "mix"
            cut.tracks = [fastcopy(one, cut=without_mask(one.cut, change)) for one in cut.tracks]

    return wrapped


def _wrap_lhotse() -> None:
    for kinds, names, wrapper in (
        ((DataCut, MonoCut, MultiCut), _CHANGE_THE_SOUND, _dropping_always),
        ((Cut, DataCut, MonoCut, MultiCut, MixedCut), _MAY_CHANGE_IT, _dropping_if_changed),
        ((MixedCut,), ("__init__",), _dropping_when_mixed),
    ):
        for kind in kinds:
            for name in vars(kind).keys() & names:
                setattr(kind, name, wrapper(vars(kind)[name]))


_wrap_lhotse()
