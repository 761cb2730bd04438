"""Array types, and the checks that every array from outside passes."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kaldi_mf.errors import MfError

Array = NDArray[Any]
Product = Callable[[Array, Array], Array]  # np.matmul, or one for streams.

EPSILON = np.finfo(np.float32).eps  # Kaldi's floor under an energy.

# Far above any int16-scale audio, and low enough that a float32 power spectrum stays finite.
MAX_SAMPLE = 1e12


def _numeric(values: ArrayLike, what: str) -> Array:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise MfError(f"{what} must be an array of numbers") from error
    if array.dtype.kind not in "fiub":
        raise MfError(f"{what} must be an array of real numbers, not of {array.dtype}")
    return array


def checked_samples(samples: ArrayLike) -> Array:
    """One channel of finite samples, in the caller's dtype so that hours are not copied."""
    array = _numeric(samples, "the audio")
    if array.ndim != 1:
        raise MfError(f"the audio must be one channel of samples, but has shape {array.shape}")
    if array.size and not -MAX_SAMPLE <= float(array.min()) <= float(array.max()) <= MAX_SAMPLE:
        raise MfError(f"the audio holds NaN, infinity or samples beyond {MAX_SAMPLE:g}")
    return array


def checked_rate(rate: Any) -> float:
    """A sample rate in Hz, from any kind of real number."""
    array = np.asarray(rate, object if isinstance(rate, list | tuple) else None)
    if array.ndim or array.dtype.kind not in "fiu":
        raise MfError(f"sample_rate takes a number, not {rate!r}")
    return float(array)


def warn_of_scale(samples: Array, stacklevel: int) -> None:
    """Warns if checked samples are not on the int16 scale. `stacklevel` counts from the caller."""
    peak = max(-float(samples.min(initial=0)), float(samples.max(initial=0)))
    # Decoding or resampling may carry audio in ±1 a little past its bounds.
    if peak < 2 and (samples % 1).any():
        advice = "these seem to be in ±1: multiply them by 32768"
    elif peak > 2**19:
        advice = "these are far larger: divide 32-bit integers by 65536"
    else:
        return
    message = f"kaldi_mf takes samples on the int16 scale, but {advice}"
    warnings.warn(message, stacklevel=stacklevel + 1)


def checked_matrix(values: ArrayLike, what: str) -> Array:
    """Finite float32, frames × channels. `what` names it in an error."""
    array = _numeric(values, what)
    if array.ndim != 2:
        raise MfError(f"{what} must be a frames x channels matrix, not of shape {array.shape}")
    with np.errstate(over="ignore"):
        array = array.astype(np.float32, copy=False)
    if not np.isfinite(array).all():
        raise MfError(f"NaN or infinity in {what}")
    return array


def checked_mask(values: ArrayLike, shape: tuple[int, ...]) -> Array:
    """A float32 mask in [0, 1] with the log-Mel's shape."""
    mask = checked_matrix(values, "the mask")
    if mask.shape != shape:
        raise MfError(f"the mask has shape {mask.shape}, but the log-Mel has {shape}")
    # Kaldi's compression can carry an exact 0 or 1 just past the bound.
    if mask.size and (mask.min() < -1e-4 or mask.max() > 1 + 1e-4):
        raise MfError(f"the mask runs from {mask.min():g} to {mask.max():g}, outside [0, 1]")
    return mask.clip(0, 1)


def sigmoid(values: Array) -> Array:
    """1 / (1 + exp(-x)), without overflow."""
    return 1 / (1 + np.exp(-np.maximum(values, -60)))
