"""Training a mask network for any speech, and adapting one to a corpus."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from kaldi_mf.arrays import Array
from kaldi_mf.errors import log
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.outputs import Output
from kaldi_mf.gmm.recogniser import Recogniser
from kaldi_mf.masks.neural_layers import Weights
from kaldi_mf.training.corpus import Corpus
from kaldi_mf.training.examples import Examples
from kaldi_mf.training.fit import Schedule, Share, Trainer
from kaldi_mf.training.listeners import Listener, SoundListener
from kaldi_mf.training.network import Network
from kaldi_mf.training.recognition_loss import RecognitionLoss

_JUDGED_BATCHES = 16
_CHECKS = 4
_SPARE_SECONDS = 5  # For the last step, saving, and Python's own start and exit.


def train_general(
    corpus: Corpus,
    fronts: Sequence[FrontEnd],
    start: Weights,
    schedule: Schedule,
    *,
    online: bool,
    checkpoint: Path | None,
    compiled: bool,
) -> dict[str, Array]:
    """One network for all the front ends, from audio and from their log-Mel alone."""
    rng = np.random.default_rng(fronts[0].options.seed)
    shares = []
    for front, size in zip(fronts, (12, 6) if len(fronts) > 1 else (18,), strict=True):
        examples = Examples(
            front, corpus.speech, corpus.noises, general=True, online=online, rng=rng
        )
        listener = SoundListener(examples)
        shares += [
            Share(examples, listener, size),
            Share(examples, listener, 4 // len(fronts), True),
        ]
    trainer = Trainer(Network(start, online), shares, schedule, compiled)
    if checkpoint and checkpoint.exists():
        trainer.resume(checkpoint)
        rng.bit_generator.state = np.random.PCG64([trainer.steps, *rng.integers(99, size=4)]).state
    trainer.run(checkpoint=checkpoint)
    return trainer.network.arrays()


class _Judge:
    """Fixed mixtures of the held-out speakers."""

    def __init__(self, share: Share) -> None:
        self.share = share
        self.batches = [share.draw() for _ in range(_JUDGED_BATCHES)]

    @torch.no_grad()
    def __call__(self, network: Network, name: str) -> tuple[float, float]:
        """The loss, and the share of frames misrecognised, which is 0 with no recogniser."""
        losses, errors, listener = [], [], self.share.listener
        for batch in self.batches:
            logits = network(batch["inputs"], batch["snr"])
            losses.append(float(self.share.loss(logits, batch)))
            if isinstance(listener, RecognitionLoss):
                errors.append(
                    float(listener.frame_errors(self.share.restored(logits, batch), batch))
                )
        frames = f", {100 * np.mean(errors):.1f}% of frames misrecognised" if errors else ""
        log.info("Held-out speakers in noise, %s: loss %.4f%s", name, np.mean(losses), frames)
        return float(np.mean(losses)), float(np.mean(errors or 0))


def adapt(
    corpus: Corpus,
    front: FrontEnd,
    start: Weights,
    schedule: Schedule,
    *,
    online: bool,
    back_end: tuple[Recogniser, Output] | None,
    compiled: bool,
) -> Weights:
    """The weights that do best on held-out speakers; `start` if none beats it.

    The schedule's time includes the preparation and the checks.
    """
    deadline = time.monotonic() + schedule.seconds
    rng = np.random.default_rng(front.options.seed)
    training, held_out = (
        Examples(front, speech, corpus.noises, general=False, online=online, rng=rng)
        for speech in corpus.split(rng)
    )
    listener: Listener
    if back_end:
        listener = RecognitionLoss(back_end[0], front, back_end[1], corpus.speech)
    else:
        listener = SoundListener(training)
    network, judge = Network(start, online), _Judge(Share(held_out, listener, 10))
    before_check = time.monotonic()
    first, first_errors = judge(network, "at the start")
    left = deadline - time.monotonic() - (time.monotonic() - before_check) - _SPARE_SECONDS
    shares = [Share(training, listener, 18), Share(training, listener, 2, coarse=True)]
    trainer = Trainer(network, shares, replace(schedule, seconds=left), compiled)
    best, lowest, checks = start, first, 1 if left < 120 else _CHECKS
    for check in range(1, checks + 1):
        trainer.run(until=check / checks)
        loss, errors = judge(network, f"after {trainer.steps} steps")
        if loss < lowest and errors <= first_errors:
            best, lowest = network.arrays(), loss
    if best is start:
        log.warning("Adaptation did not help the held-out speakers; keeping the starting weights")
    else:
        log.info(
            "Held-out loss fell by %.1f%%, from %.4f to %.4f",
            100 - 100 * lowest / first,
            first,
            lowest,
        )
    return best
