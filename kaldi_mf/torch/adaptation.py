"""Adapting the mask network through the user's own recogniser, with no transcripts."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from kaldi_mf.errors import MfError
from kaldi_mf.nets.storing import starting_network, to_stored
from kaldi_mf.options import in_keywords
from kaldi_mf.torch.layouts import SCALINGS, front_end, whisper_floor

_RATE = 3e-4  # For batches of 2 examples. Chosen on the dev set, with wav2vec 2.0.
_FULL_SCALE = 32768


def _as_taken(takes: str, heard: Tensor) -> Tensor:
    """From samples or log-Mel on Kaldi's scale to the model's input."""
    if takes == "audio":
        return heard / _FULL_SCALE
    features = (heard - SCALINGS[takes].offset) / SCALINGS[takes].slope
    if takes == "whisper":
        return torch.maximum(features, whisper_floor(features.detach())).transpose(1, 2)
    return features


def _check_model(model: Callable[[Tensor], Tensor], probe: Tensor) -> None:
    """Refuses a model that gives no gradient to learn from, or a random one."""
    first, second = (model(probe.clone().requires_grad_()) for _ in range(2))
    if not isinstance(first, Tensor) or not first.is_floating_point() or first.ndim != 3:
        found = f"{first.dtype} {tuple(first.shape)}" if isinstance(first, Tensor) else type(first)
        raise MfError(f"the model must return floats, batch × steps × values, not {found}")
    if not first.requires_grad:
        raise MfError("the model passes no gradient to its input; run it without torch.no_grad")
    if not first.isfinite().all():
        raise MfError("the model returns values that are not finite")
    if (first - second).abs().mean() > 0.01 * first.std():
        raise MfError("the model gives one input two outputs; call its eval() first")


@torch.enable_grad()
def adapt(
    model: Callable[[Tensor], Tensor],
    data_dir: str | os.PathLike[str],
    noise: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    takes: Literal["lhotse", "kaldi", "whisper", "audio"] = "lhotse",
    gives: Literal["encodings", "scores"] = "encodings",
    minutes: float = 20.0,
    steps: int = 0,
    mask_model: str | os.PathLike[str] = "",
    online: bool = False,
    num_mel_bins: int = 80,
    sampling_rate: int = 16000,
    low_freq: float = 20.0,
    high_freq: float | None = None,
) -> None:
    """Writes a mask model with which `model` hears noisy speech more as it hears clean speech.

    model       from a batch of 3.2 s on the CPU to batch × steps × values. It is only read
    data_dir    a Kaldi data directory of clean speech; it needs no text
    noise       a folder of noise recordings
    out         the file to write. Use it as mask_model, at strength 1
    takes       the features of one of Enhancer's filters, or "audio": batch × samples within ±1
    gives       "encodings", or "scores": logits or log-probabilities
    minutes     the time for the whole call
    steps       train for this many steps instead, which is repeatable

    The other keywords are Enhancer's, and mask_model is the network to start from.
    """
    # Enhancer must load without what these need.
    import kaldi_mf.nets.export  # noqa: F401  If the extra `train` is missing, fail at once.
    from kaldi_mf.training import adaptation
    from kaldi_mf.training.data.corpus import check_target, read_corpus, read_noises
    from kaldi_mf.training.data.examples import FRAMES
    from kaldi_mf.training.fit import Schedule
    from kaldi_mf.training.recognisers.cepstral import FeatureLoss
    from kaldi_mf.training.recognisers.neural import EncodingLoss, Resynthesis, ScoreLoss

    started = time.monotonic()
    if takes not in (*SCALINGS, "audio"):
        raise MfError(f"takes must be one of {', '.join(SCALINGS)}, audio, not {takes!r}")
    if gives not in ("encodings", "scores"):
        raise MfError(f"gives must be one of encodings, scores, not {gives!r}")
    if not minutes > 0 or steps < 0:
        raise MfError(f"minutes={minutes} must be above 0, and steps={steps} at least 0")
    options, front = front_end(takes, num_mel_bins, sampling_rate, low_freq, high_freq)
    data_dir, noise, out, mask_model = (
        os.fspath(path) for path in (data_dir, noise, out, mask_model)
    )
    as_taken = partial(_as_taken, takes)
    shape = (FRAMES * options.window_shift,) if takes == "audio" else (FRAMES, num_mel_bins)
    probe = torch.randn(2, *shape, generator=torch.Generator().manual_seed(0))
    _check_model(model, as_taken(1000 * probe if takes == "audio" else 12 + probe))
    with in_keywords(["mask_model", "noise", "online"]):
        check_target(out, data_dir, [mask_model])
        start = starting_network(mask_model, options, online)
        resampling = replace(options, allow_downsample=True, allow_upsample=True)
        corpus = read_corpus(data_dir, read_noises(noise, sampling_rate), "", resampling)

    through = ScoreLoss if gives == "scores" else EncodingLoss
    loss: FeatureLoss = through(lambda heard: model(as_taken(heard)).float().cpu())
    if takes == "audio":
        loss = Resynthesis(loss, front)
    schedule = Schedule(_RATE, 60 * minutes - (time.monotonic() - started), steps)
    network, calibration = adaptation.adapt(start, corpus, front, schedule, module=loss)
    # mf-enhance, Filter and the extractors each have a front end of their own.
    replace(to_stored(network, options, calibration), portable=True).save(out)
