"""Lhotse feature extractors. Importing this module registers them; the core never imports it."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lhotse import CutSet, Fbank, FbankConfig, MfccConfig
from lhotse.cut import Cut
from lhotse.cut.data import DataCut
from lhotse.features.base import FeatureExtractor, register_extractor
from lhotse.features.io import NumpyFilesWriter
from lhotse.utils import compute_num_frames_from_samples, fastcopy

from kaldi_mf.arrays import Array, checked_samples
from kaldi_mf.errors import MfError
from kaldi_mf.frontend.analysis import EPSILON
from kaldi_mf.frontend.sources import AudioSource
from kaldi_mf.options import checked_values
from kaldi_mf.pipeline import ALL_OPTIONS, MASK_OPTIONS, RECONSTRUCTION_OPTIONS, Pipeline
from kaldi_mf.result import Result

__all__ = ["MfFbank", "MfFbankConfig", "MfMfcc", "MfMfccConfig", "attach_masks"]

_INT16_SCALE = 32768.0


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
        "preemphasis_coefficient": config.preemph_coeff,
        "dither": config.dither * _INT16_SCALE,
        "use_power": not config.use_fft_mag,
        "num_mel_bins": config.num_filters,
    }
    extra = checked_values(config.options, MASK_OPTIONS | RECONSTRUCTION_OPTIONS)
    return checked_values(values, ALL_OPTIONS) | extra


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

    def __init__(self, config: Any = None) -> None:
        super().__init__(config=config)
        self._built: tuple[dict[str, Any], Pipeline] | None = None
        self._pipeline(self.config.sampling_rate)

    def __getstate__(self) -> dict[str, Any]:
        return {"config": self.config, "_built": None}

    @property
    def frame_shift(self) -> float:
        return float(self.config.frame_shift)

    def _pipeline(self, sampling_rate: int) -> Pipeline:
        if sampling_rate != self.config.sampling_rate:
            raise MfError(
                f"{type(self).__name__} is set up for sampling_rate={self.config.sampling_rate}, "
                f"but the audio is at {sampling_rate}; change the config, or resample the cuts"
            )
        if self._built is None or self._built[0] != self.config.to_dict():
            self._built = self.config.to_dict(), Pipeline(self._kind, _kaldi_options(self.config))
        return self._built[1]

    def feature_dim(self, sampling_rate: int) -> int:
        return self._pipeline(self.config.sampling_rate).output.dim

    def _run(self, samples: Any, sampling_rate: int, want_mask: bool) -> tuple[Pipeline, Result]:
        pipeline, mono = self._pipeline(sampling_rate), _mono(samples)
        if mono.dtype.kind != "f":
            raise MfError(f"Lhotse's samples are floats in ±1, but these are {mono.dtype}")
        result = _run_unpadded(pipeline, mono.astype(np.float32) * _INT16_SCALE, want_mask)
        if not self.config.snip_edges:  # Lhotse rounds a fractional shift when it counts frames.
            frames = compute_num_frames_from_samples(len(mono), self.frame_shift, sampling_rate)
            result = result.rows(slice(frames))
        return pipeline, result

    def extract(self, samples: Any, sampling_rate: int) -> Any:
        pipeline, result = self._run(samples, sampling_rate, want_mask=False)
        log_scale = np.float32(2 * np.log(_INT16_SCALE))
        log_mel = np.maximum(result.log_mel - log_scale / pipeline.front.exponent, np.log(EPSILON))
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

    mix = staticmethod(Fbank.mix)
    compute_energy = staticmethod(Fbank.compute_energy)
    scale = staticmethod(Fbank.scale)


@register_extractor
class MfMfcc(_Extractor):
    """Robust MFCCs. With reconstruct="none" it equals lhotse.Mfcc."""

    name = "mf-mfcc"
    config_type = MfMfccConfig
    _kind = "mfcc"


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
