"""Examples as one front end sees them, stacked into tensors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.analysis import FrontEnd, Observation
from kaldi_mf.network.bands import BANDS, BandMap
from kaldi_mf.training.examples import FRAMES, Example, Examples
from kaldi_mf.training.feature_loss import Tensors

_CLIPS_PER_EXAMPLE = 3
_NOISELESS_CLIPS = 0.35
_WORD_EDGE_ODDS = 15  # How much likelier a clip is to start or end just where speech does.
_OPENING_FRAMES = 15
_CALIBRATION_BATCHES = 9

Calibration = list[tuple[torch.Tensor, torch.Tensor]]


def calibration_from(batches: Sequence[Tensors]) -> Calibration:
    """The network's arguments in enough of the batches to fix its 8-bit scales."""
    return [(batch["bands"], batch["detail"]) for batch in batches[:_CALIBRATION_BATCHES]]


def _as_tight_word(speaking: Array, frames: int) -> Array:
    """Each start's odds for a clip that is full of speech, as a tightly cut word is."""
    share = np.convolve(speaking, np.ones(frames) / frames, "valid")
    changes = np.diff(speaking.astype(int), prepend=0, append=0)
    at_word_edge = (changes[:-frames] > 0) | (changes[frames:] < 0)
    return share**4 * (1 + _WORD_EDGE_ODDS * at_word_edge) + 0.01


def _as_opening(speaking: Array, frames: int) -> Array:
    """Each start's odds for a clip that opens in a pause, best one that speech follows."""
    share = np.convolve(speaking, np.ones(frames) / frames, "valid")
    spoken_early = np.convolve(speaking, np.ones(_OPENING_FRAMES), "valid")[: len(share)]
    return (spoken_early == 0) * (share + 0.2) + 0.01


def _clip(example: Example, frames: int, opening: bool, rng: np.random.Generator) -> Example:
    """A short stretch: a stream's `opening`, or else a tight word."""
    speech = example.speech
    loudness = speech.dry.sum(axis=1)
    speaking = loudness > loudness.max() / 1000
    odds = (_as_opening if opening else _as_tight_word)(speaking, frames)
    start = rng.choice(len(odds), p=odds / odds.sum())
    rows = slice(start, start + frames)
    pdfs = None if speech.pdfs is None else speech.pdfs[rows]
    speech = replace(speech, dry=speech.dry[rows], reverberant=speech.reverberant[rows], pdfs=pdfs)
    return Example(example.noisy[rows], speech)


def draw_examples(examples: Examples, count: int, frames: int, online: bool) -> list[Example]:
    """`count` whole examples, or several times as many clips if `frames` is less than theirs.

    Online, noisy clips open in a pause, as most streams do. A network that cannot look ahead, and
    has learned to expect speech at once, lets the first noise through as a word.
    """
    if frames == FRAMES:
        return [examples() for _ in range(count)]
    clips = []
    for _ in range(count):
        noiseless = examples.rng.random() < _NOISELESS_CLIPS
        whole = examples(float(noiseless))
        opening = online and not noiseless
        clips += [_clip(whole, frames, opening, examples.rng) for _ in range(_CLIPS_PER_EXAMPLE)]
    return clips


def stacked(examples: Sequence[Example], front: FrontEnd, bands: BandMap) -> Tensors:
    """Log power, examples × frames × channels, and each example's labels.

    noisy, clean             the front end's log-Mel of the mixture and of the dry speech
    bands, detail            the network's input
    cells, dry, reverberant  the finest view that there is: the bands, or log-Mel if `coarse`
    """

    def views(power: Array) -> tuple[Array, Array, Array]:
        log_mel = front.log_mel(power)
        log_bands = bands.log_bands(Observation(log_mel, power=power))
        return log_mel, log_bands, front.exponent * log_mel if bands.coarse else log_bands

    white = front.white_spectrum()[None].astype(np.float32)
    rows = []
    for example in examples:
        speech = example.speech
        noisy, log_bands, cells = views(example.noisy)
        clean, _, dry = views(speech.dry)
        in_room = speech.reverberant is not speech.dry
        row = {
            "noisy": noisy,
            "clean": clean,
            "bands": np.pad(log_bands - bands.excess_level, ((0, 0), (0, BANDS - bands.count))),
            "detail": bands.detail,
            "cells": cells,
            "dry": dry,
            "reverberant": views(speech.reverberant)[2] if in_room else dry,
            "colour": front.log_mel(white * speech.colour) - front.log_mel(white),
            "speaker": np.array(speech.speaker),
        }
        rows.append(row if speech.pdfs is None else row | {"pdfs": speech.pdfs})
    return {name: torch.from_numpy(np.stack([row[name] for row in rows])) for name in rows[0]}
