"""Lhotse feature extractors. Importing this module registers them; the core never imports it."""

import functools
import math
import warnings
import zlib
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from lhotse import CutSet, Fbank, FbankConfig, MfccConfig, MonoCut, MultiCut
from lhotse.array import TemporalArray
from lhotse.cut import Cut
from lhotse.cut.data import DataCut
from lhotse.features.base import FeatureExtractor, register_extractor
from lhotse.features.io import NumpyFilesWriter
from lhotse.utils import compute_num_frames_from_samples, fastcopy

from kaldi_mf.arrays import Array, checked_samples
from kaldi_mf.errors import MfError
from kaldi_mf.frontend.analysis import EPSILON
from kaldi_mf.frontend.mel import empty_filters
from kaldi_mf.frontend.options import samples_in
from kaldi_mf.frontend.sources import AudioSource
from kaldi_mf.options import checked_values, in_keywords
from kaldi_mf.pipeline import ALL_OPTIONS, MASK_OPTIONS, RECONSTRUCTION_OPTIONS, Pipeline
from kaldi_mf.result import Result

__all__ = ["MfFbank", "MfFbankConfig", "MfMfcc", "MfMfccConfig", "attach_masks"]

_INT16_SCALE = 32768.0
# How a config spells those of Kaldi's options that it does not share.
_CONFIG_WORDS = {
    "sample_frequency": "sampling_rate",
    "frame_length": "1000 * frame_length",
    "frame_shift": "1000 * frame_shift",
    "preemphasis_coefficient": "preemph_coeff",
    "dither": "32768 * dither",
    "num_mel_bins": "num_filters",
}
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


@dataclass
class _Methods:
    mask: str = "neural"
    reconstruct: str = "auto"
    mask_model: str | None = None
    prior: str | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # YAML has no paths.
        self.mask_model, self.prior = (p and str(p) for p in (self.mask_model, self.prior))
        super().__post_init__()  # type: ignore[misc]

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Any:
        return cls(**data)


@dataclass
class MfFbankConfig(_Methods, FbankConfig):
    """Lhotse's FbankConfig, with `mask`, `reconstruct`, `mask_model` and `prior` as the flags.

    `options` takes any other mask or reconstruction flag, such as {"online": True}.
    """


@dataclass
class MfMfccConfig(_Methods, MfccConfig):
    """Lhotse's MfccConfig, with the same further fields as MfFbankConfig."""


def _milliseconds(seconds: float, rate: float) -> float:
    """The length for which Kaldi counts as many samples as Lhotse does for `seconds`."""
    samples = math.floor(seconds * rate)
    nominal = round(1000 * seconds, 9)
    if samples_in(nominal, rate) == samples:
        return nominal  # Model files record it.
    return 1000 * (samples + 0.5) / rate


def _in_config_words(config: Any) -> AbstractContextManager[None]:
    return in_keywords([*ALL_OPTIONS, *config.options], _CONFIG_WORDS)


def _kaldi_options(config: Any) -> dict[str, Any]:
    unlike_kaldi = {
        "torchaudio_compatible_mel_scale=False": not config.torchaudio_compatible_mel_scale,
        "window_type='blackman'": config.window_type == "blackman",
        f"device={config.device!r}": str(config.device) != "cpu",
    }
    for name, used in unlike_kaldi.items():
        if used:
            raise MfError(f"kaldi_mf's extractors do not support {name}; leave it at its default")
    same = ("round_to_power_of_two", "remove_dc_offset", "window_type", "snip_edges", "raw_energy")
    same_too = (
        "use_energy",
        "energy_floor",
        "low_freq",
        "high_freq",
        "num_ceps",
        "cepstral_lifter",
    )
    names = (*same, *same_too, "mask", "reconstruct", "mask_model", "prior")
    values = {name: getattr(config, name) for name in names if hasattr(config, name)}
    values |= {
        "sample_frequency": config.sampling_rate,
        "frame_length": round(1000 * config.frame_length, 9),
        "frame_shift": round(1000 * config.frame_shift, 9),
        "lhotse_compat": True,
        "preemphasis_coefficient": config.preemph_coeff,
        "dither": config.dither * _INT16_SCALE,
        "use_power": not config.use_fft_mag,
        "num_mel_bins": config.num_filters,
    }
    values = checked_values(values, ALL_OPTIONS)
    for name in ("frame_length", "frame_shift"):
        values[name] = _milliseconds(getattr(config, name), values["sample_frequency"])
    return values | checked_values(config.options, MASK_OPTIONS | RECONSTRUCTION_OPTIONS)


def _like(original: Any, array: Array) -> Any:
    return torch.from_numpy(array) if isinstance(original, torch.Tensor) else array


def _mono(samples: Any) -> Array:
    """As in Lhotse's own extractors, of several channels the first is taken."""
    array = (
        samples.detach().cpu().numpy() if isinstance(samples, torch.Tensor) else np.asarray(samples)
    )
    return checked_samples(array[0] if array.ndim == 2 and len(array) else array)


def _run_unpadded(pipeline: Pipeline, samples: Array, want_mask: bool) -> Result:
    """The zeros that pad a cut would pass for its noise floor, so the methods do not see them."""
    whole, options = AudioSource(pipeline.front, samples), pipeline.front.options
    sounding = np.flatnonzero(samples)
    if not len(sounding) or (pipeline.method == "none" and not want_mask) or pipeline.online:
        return pipeline.run(whole, want_mask=want_mask)
    first = sounding[0] // options.window_shift if sounding[0] > options.window_size else 0
    stop = sounding[-1] + 1 if len(samples) - sounding[-1] > options.window_size else len(samples)
    inner = AudioSource(pipeline.front, samples[first * options.window_shift : stop])
    if inner.frames in (0, whole.frames):
        return pipeline.run(whole, want_mask=want_mask)
    result, plain = pipeline.run(inner, want_mask=True), pipeline.run(whole, method="none")
    assert result.mask is not None
    nearest = (np.arange(whole.frames) - first).clip(0, inner.frames - 1)
    log_mel = plain.noisy + (result.log_mel - result.noisy)[nearest]
    log_mel[first : first + inner.frames] = result.log_mel
    energy = plain.log_energy
    if energy is not None:
        energy = pipeline.energy.after(log_mel, plain.noisy, energy)
    return replace(plain, log_mel=log_mel, mask=result.mask[nearest], log_energy=energy)


class _Extractor(FeatureExtractor):
    _kind: str
    _lhotse_config_type: type

    def __init__(self, config: Any = None) -> None:
        if config is not None and not isinstance(config, _Methods):
            if not isinstance(config, self._lhotse_config_type):
                raise MfError(
                    f"{type(self).__name__} takes an {self.config_type.__name__} or Lhotse's "
                    f"{self._lhotse_config_type.__name__}, not {type(config).__name__}"
                )
            config = self.config_type(**vars(config))
        super().__init__(config=config)
        self._built: tuple[dict[str, Any], Pipeline] | None = None
        self._pipeline(self.config.sampling_rate)

    def __getstate__(self) -> dict[str, Any]:
        return {"config": self.config, "_built": None}

    @property
    def frame_shift(self) -> float:
        return float(self.config.frame_shift)

    def to(self, device: str | torch.device) -> Self:
        """Lhotse's extractors move to a device; ours are on the CPU, and stay there."""
        if torch.device(device).type != "cpu":
            raise MfError(
                f"{type(self).__name__} runs on the CPU only; "
                f"for features on {device}, use kaldi_mf.torch.Enhancer after Lhotse's Fbank"
            )
        return self

    def _pipeline(self, sampling_rate: int) -> Pipeline:
        if sampling_rate != self.config.sampling_rate:
            raise MfError(
                f"{type(self).__name__} is set up for sampling_rate={self.config.sampling_rate}, "
                f"but the audio is at {sampling_rate!r}; change the config, or resample the cuts"
            )
        if self._built is None or self._built[0] != self.config.to_dict():
            with _in_config_words(self.config):
                pipeline = Pipeline(self._kind, _kaldi_options(self.config))
            self._empty_filters = empty_filters(pipeline.front.options)
            self._built = self.config.to_dict(), pipeline
        return self._built[1]

    def feature_dim(self, sampling_rate: int) -> int:
        return self._pipeline(self.config.sampling_rate).output.dim

    def _run(self, samples: Any, sampling_rate: int, want_mask: bool) -> tuple[Pipeline, Result]:
        pipeline, mono = self._pipeline(sampling_rate), _mono(samples)
        if mono.dtype.kind != "f":
            raise MfError(f"Lhotse's samples are floats in ±1, but these are {mono.dtype}")
        with _in_config_words(self.config):
            result = _run_unpadded(pipeline, mono.astype(np.float32) * _INT16_SCALE, want_mask)
        if not self.config.snip_edges:  # Lhotse rounds a fractional shift when it counts frames.
            frames = compute_num_frames_from_samples(len(mono), self.frame_shift, sampling_rate)
            result = result.rows(slice(frames))
        return pipeline, result

    def extract(self, samples: Any, sampling_rate: int) -> Any:
        pipeline, result = self._run(samples, sampling_rate, want_mask=False)
        log_scale = np.float32(2 * np.log(_INT16_SCALE))
        log_mel = np.maximum(result.log_mel - log_scale / pipeline.front.exponent, np.log(EPSILON))
        log_mel[:, self._empty_filters] = np.log(EPSILON)
        energy = None if result.log_energy is None else result.log_energy - log_scale
        return _like(
            samples, pipeline.features(replace(result, log_mel=log_mel, log_energy=energy))
        )

    def extract_mask(self, samples: Any, sampling_rate: int) -> Any:
        """Frames x Mel bins in [0, 1], where 1 is reliable."""
        mask = self._run(samples, sampling_rate, want_mask=True)[1].mask
        assert mask is not None
        return _like(samples, mask)

    def extract_batch(self, samples: Any, sampling_rate: int, lengths: Any = None) -> Any:
        """Each item gets the features that it would get alone, whatever it was padded with."""
        is_list = isinstance(samples, list | tuple)
        items = list(samples) if is_list or samples.ndim > 1 else [samples]
        if lengths is not None:
            # Lhotse's own extractors return numpy for a collated batch, and its writers expect it.
            items = [_mono(item)[: int(size)] for item, size in zip(items, lengths, strict=True)]
        results = [self.extract(item, sampling_rate) for item in items]
        if len(results) == 1:
            return results if is_list or lengths is not None else results[0]
        if len({result.shape for result in results}) != 1:
            return results
        return torch.stack(results) if isinstance(results[0], torch.Tensor) else np.stack(results)


@register_extractor
class MfFbank(_Extractor):
    """Robust log-Mel. With reconstruct="none" it equals lhotse.Fbank."""

    name = "mf-fbank"
    config_type = MfFbankConfig
    _kind = "fbank"
    _lhotse_config_type = FbankConfig

    @staticmethod
    def mix(features_a: Array, features_b: Array, energy_scaling_factor_b: float) -> Array:
        """The sum of two stored log-Mel matrices. Lhotse also pads and appends cuts with this."""
        # Lhotse pads below our floor, and rounding may let appended cuts share a frame.
        sounding_a, sounding_b = (
            features.max(axis=1) > np.log(EPSILON) + 1 for features in (features_a, features_b)
        )
        if (sounding_a & sounding_b).sum() > 1:
            warnings.warn(
                "Mixing stored MfFbank features adds noise after it was removed, so training "
                "hears what testing never does. Store Lhotse's Fbank and apply "
                "kaldi_mf.torch.Enhancer after CutMix, or use OnTheFlyFeatures(MfFbank()).",
                stacklevel=2,
            )
        return Fbank.mix(features_a, features_b, energy_scaling_factor_b)

    compute_energy = staticmethod(Fbank.compute_energy)
    scale = staticmethod(Fbank.scale)


@register_extractor
class MfMfcc(_Extractor):
    """Robust MFCCs. With reconstruct="none" it equals lhotse.Mfcc."""

    name = "mf-mfcc"
    config_type = MfMfccConfig
    _kind = "mfcc"
    _lhotse_config_type = MfccConfig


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


def _dropping_mask(transform: Callable[..., Cut]) -> Callable[..., Cut]:
    @functools.wraps(transform)
    def transformed(cut: DataCut, *args: Any, **kwargs: Any) -> Cut:
        custom = dict(cut.custom or {})
        if isinstance(custom.pop("mask", None), TemporalArray):
            warnings.warn(
                f"{transform.__name__} changes the audio, so the cut's mask is dropped; "
                "call attach_masks afterwards",
                stacklevel=2,
            )
            cut = fastcopy(cut, custom=custom or None)
        return transform(cut, *args, **kwargs)

    return transformed


def _drop_masks_when_audio_changes() -> None:
    """Lhotse detaches stale features, but keeps stale custom arrays and has no hook for them."""
    for kind in (DataCut, MonoCut, MultiCut):
        for name in _CHANGE_THE_MASK:
            if name in vars(kind):
                setattr(kind, name, _dropping_mask(vars(kind)[name]))


_drop_masks_when_audio_changes()
