"""Training a mask network for any speech, room and front end."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import nn

from kaldi_mf.errors import log
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.options import FrontOptions
from kaldi_mf.network.storing import Network
from kaldi_mf.training.batches import Calibration, calibration_from
from kaldi_mf.training.corpus import Corpus
from kaldi_mf.training.examples import Examples
from kaldi_mf.training.feature_loss import CepstralLoss
from kaldi_mf.training.fit import Batching, Schedule, Trainer
from kaldi_mf.training.objective import Task, losses
from kaldi_mf.training.speech import Utterance

_IN_ROOMS = 0.38
_CLIPS = 0.1
_HELD_OUT_BATCHES = 24


def _layouts(options: FrontOptions, portable: bool) -> list[list[FrontEnd]]:
    """For each sample rate, its front ends; the first of them also stands for audio input."""
    if not portable or options.sample_frequency <= 8000:
        return [[FrontEnd(options)]]
    wideband = [options, *(replace(options, num_mel_bins=bins) for bins in (40, 80))]
    narrowband = replace(options, sample_frequency=8000.0, high_freq=0.0)
    return [[FrontEnd(layout) for layout in wideband], [FrontEnd(narrowband)]]


def _batching(
    corpus: Corpus, speech: Sequence[Utterance], layouts: list[list[FrontEnd]], seed: int
) -> Batching:
    rng = np.random.default_rng(seed)
    from_audio = []
    from_log_mel = []
    for fronts in layouts:
        examples = Examples(fronts[0], corpus, speech, general=True, in_rooms=_IN_ROOMS, rng=rng)
        tasks = [Task(examples, front, CepstralLoss(examples, front)) for front in fronts]
        from_audio.append(tasks[:1])
        from_log_mel += [replace(task, coarse=True) for task in tasks]
    counts = (10, 4) if len(layouts) > 1 else (14,)
    return Batching([*zip(counts, from_audio, strict=True), (2, from_log_mel)], _CLIPS, rng)


def train_general(
    network: Network,
    corpus: Corpus,
    options: FrontOptions,
    schedule: Schedule,
    *,
    portable: bool,
    checkpoint: Path | None,
    teacher: nn.Module | None = None,
) -> Calibration:
    """Trains in place, logs the loss on examples that are the same for every seed, and returns
    some of those.
    """
    layouts = _layouts(options, portable)
    training, held_out = corpus.split(np.random.default_rng(0))
    batching = _batching(corpus, training, layouts, options.seed + 1)
    trainer = Trainer(network, replace(batching, online=network.online, teacher=teacher), schedule)
    if checkpoint and checkpoint.exists():
        trainer.resume(checkpoint)
        fresh = np.random.PCG64([options.seed, trainer.steps])  # Or the examples would repeat.
        trainer.batching.rng.bit_generator.state = fresh.state
    trainer.run(checkpoint=checkpoint)
    fixed = _batching(corpus, held_out, layouts, seed=0)
    batches = [fixed.draw() for _ in range(_HELD_OUT_BATCHES)]
    with torch.no_grad():
        judged = [losses(network, drawn) for drawn in batches]
    log.info("Held-out speakers: loss %.4f + %.4f", *torch.stack(judged).mean(0).tolist())
    return calibration_from([batch for drawn in batches for _, batch in drawn])
