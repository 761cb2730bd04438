"""Adapting a mask network to a corpus."""

import copy
import time
from dataclasses import dataclass, replace

import numpy as np
import torch

from kaldi_mf.errors import log
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.outputs import Output
from kaldi_mf.gmm.recogniser import Recogniser
from kaldi_mf.network.storing import Network
from kaldi_mf.training.batches import Calibration, calibration_from
from kaldi_mf.training.corpus import Corpus
from kaldi_mf.training.examples import Examples
from kaldi_mf.training.feature_loss import CepstralLoss, FeatureLoss
from kaldi_mf.training.fit import Batching, Schedule, Trainer
from kaldi_mf.training.objective import Task
from kaldi_mf.training.recognition_loss import RecognitionLoss

_IN_ROOMS = 0.25
_CLIPS = 0.05
_JUDGED_BATCHES = 16
_CHECKS = 4
_SPARE_SECONDS = 12  # For the last step, the export, and Python's own start and exit.


@dataclass(frozen=True)
class _Verdict:
    loss: float
    frame_errors: float  # The share of frames misrecognised; 0 with no recogniser.


class _Judge:
    """Fixed mixtures of the held-out speakers."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.batches = [task.draw(10) for _ in range(_JUDGED_BATCHES)]

    @torch.no_grad()
    def __call__(self, network: Network, name: str) -> _Verdict:
        task = self.task
        losses = []
        errors = []
        for batch in self.batches:
            logits = network(batch["bands"], batch["detail"])
            losses.append(float(task.full_loss(logits, batch)))
            if isinstance(task.feature_loss, RecognitionLoss):
                restored = task.restored(logits, batch)
                errors.append(float(task.feature_loss.frame_errors(restored, batch)))
        frames = f", {100 * np.mean(errors):.1f}% of frames misrecognised" if errors else ""
        log.info("Held-out speakers in noise, %s: loss %.4f%s", name, np.mean(losses), frames)
        return _Verdict(float(np.mean(losses)), float(np.mean(errors or 0)))


def adapt(
    start: Network,
    corpus: Corpus,
    front: FrontEnd,
    schedule: Schedule,
    back_end: tuple[Recogniser, Output] | None,
) -> tuple[Network, Calibration]:
    """The network that does best on held-out speakers; `start` if none beats it. With it
    come some of their examples.

    The schedule's time includes the preparation and the checks.
    """
    deadline = time.monotonic() + schedule.seconds
    rng = np.random.default_rng(front.options.seed)
    training, held_out = (
        Examples(front, corpus, speech, general=False, in_rooms=_IN_ROOMS, rng=rng)
        for speech in corpus.split(rng)
    )
    feature_loss: FeatureLoss
    if back_end:
        recogniser, output = back_end
        feature_loss = RecognitionLoss(recogniser, front, output, corpus.speech)
    else:
        feature_loss = CepstralLoss(training, front)
    judge = _Judge(Task(held_out, front, feature_loss))
    before_check = time.monotonic()
    first = judge(start, "at the start")
    check_seconds = time.monotonic() - before_check
    left = deadline - time.monotonic() - check_seconds - _SPARE_SECONDS

    from_audio = Task(training, front, feature_loss)
    parts = [(11, [from_audio]), (1, [replace(from_audio, coarse=True)])]
    network = copy.deepcopy(start)
    batching = Batching(parts, _CLIPS, rng, network.online)
    trainer = Trainer(network, batching, replace(schedule, seconds=left))
    best = start
    lowest = first.loss
    checks = 1 if left < 120 else _CHECKS
    for check in range(1, checks + 1):
        trainer.run(until=check / checks)
        verdict = judge(network, f"after {trainer.steps} steps")
        if verdict.loss < lowest and verdict.frame_errors <= first.frame_errors:
            best = copy.deepcopy(network)
            lowest = verdict.loss
    if best is start:
        log.warning("Adaptation did not help the held-out speakers; keeping the starting weights")
    else:
        fall = 100 - 100 * lowest / first.loss
        log.info("Held-out loss fell by %.1f%%, from %.4f to %.4f", fall, first.loss, lowest)
    return best, calibration_from(judge.batches)
