"""The mask network's training loop."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from kaldi_mf.atomic import whole_file
from kaldi_mf.errors import MfError, log
from kaldi_mf.progress import progress
from kaldi_mf.training.distillation import taught
from kaldi_mf.training.examples import FRAMES
from kaldi_mf.training.muon import Muon
from kaldi_mf.training.objective import Drawn, Task, losses, network_arguments
from kaldi_mf.training.revival import revive

_REPORT_SECONDS = 60
_WARM_UP_STEPS = 40
_DECAY_SHARE = 0.7  # The rate falls to nothing over this last part of the schedule.
_CLIP_FRAMES = (30, 46, 70, 110)
_REPEAT_AFTER = 40
_WEIGHT_DECAY = 0.25  # With a tenth of this, the signal grows seventyfold through the layers.
_REVIVAL_STEPS = 250
_REVIVAL_SHARE = 0.6  # Of the schedule. A unit restarted later would have no time to learn.


@dataclass(frozen=True)
class Schedule:
    """Training lasts `steps` if that is set, which makes it repeatable, and otherwise `seconds`."""

    rate: float
    seconds: float
    steps: int = 0
    revives: bool = False  # Whether dead units are restarted, which pays only in long runs.


@dataclass(frozen=True)
class Batching:
    """Every batch has, for each entry of `parts`, that many examples of one of its tasks.

    A share `clips` of the batches holds short clips instead of whole examples.
    """

    parts: Sequence[tuple[int, Sequence[Task]]]
    clips: float
    rng: np.random.Generator
    online: bool = False  # Whether the network is, which decides where clips start.
    teacher: nn.Module | None = None
    _seen_once: deque[Drawn] = field(default_factory=deque)

    def next_batch(self) -> Drawn:
        """Each batch comes twice, far apart: making one costs a third as much as learning it."""
        if len(self._seen_once) > _REPEAT_AFTER:
            return self._seen_once.popleft()
        self._seen_once.append(self.draw())
        return self._seen_once[-1]

    def draw(self) -> Drawn:
        """A fresh batch."""
        frames = self.rng.choice(_CLIP_FRAMES) if self.rng.random() < self.clips else FRAMES
        chosen = [(size, tasks[int(self.rng.integers(len(tasks)))]) for size, tasks in self.parts]
        drawn = [(task, task.draw(size, int(frames), online=self.online)) for size, task in chosen]
        return taught(self.teacher, drawn) if self.teacher else drawn


def _is_hidden_matrix(name: str, weight: Tensor) -> bool:
    return weight.ndim == 2 and "taps" not in name and "out" not in name


@contextmanager
def _without_denormals() -> Iterator[None]:
    """They slow training down. The setting is the thread's, so it must not outlast the step."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


class Trainer:
    """Muon on the hidden matrices and Adam on the rest: about half the steps of Adam alone."""

    def __init__(self, network: nn.Module, batching: Batching, schedule: Schedule) -> None:
        self.network = network
        self.batching = batching
        self.schedule = schedule
        weights = dict(network.named_parameters())
        hidden = {name: part for name, part in weights.items() if _is_hidden_matrix(name, part)}
        rest = [part for name, part in weights.items() if name not in hidden]
        self.optimisers = [
            Muon(hidden.values(), _WEIGHT_DECAY),
            torch.optim.AdamW(rest, betas=(0.9, 0.98), weight_decay=0),
        ]
        self.stateful: list[Any] = [network, *self.optimisers]
        self.steps = 0
        self.progress = 0.0
        self.started = 0.0

    @_without_denormals()
    def step(self) -> Tensor:
        """Learns from one batch, and returns its two losses."""
        due = self.steps % _REVIVAL_STEPS == 0 and self.progress < _REVIVAL_SHARE
        if self.schedule.revives and due:
            restarted = revive(self.network, *network_arguments(self.batching.draw()))
            log.info("Restarted %d dead units", restarted)
        loss = losses(self.network, self.batching.next_batch())
        self.network.zero_grad()
        loss.sum().backward()
        self.steps += 1
        if torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0).isfinite():
            factor = min(self.steps / _WARM_UP_STEPS, 1, (1.01 - self.progress) / _DECAY_SHARE)
            for optimiser in self.optimisers:
                optimiser.param_groups[0]["lr"] = self.schedule.rate * factor
                optimiser.step()
        return loss.detach()

    def run(self, until: float = 1.0, checkpoint: Path | None = None) -> None:
        """Trains until that share of the schedule is done."""
        seconds = max(self.schedule.seconds, 1e-3)
        steps = self.schedule.steps
        reported = time.monotonic()
        recent = []
        self.started = self.started or reported - self.progress * seconds
        first = self.progress

        def expected_steps() -> int | None:
            done = self.progress - first
            return round((self.steps - before) * (until - first) / done) if done > 0 else None

        before = self.steps
        unfinished = takewhile(lambda _: self.progress < until, count())
        for _ in progress(unfinished, "training", total=expected_steps, unit="step"):
            recent.append(self.step())
            now = time.monotonic()
            self.progress = self.steps / steps if steps else (now - self.started) / seconds
            if now - reported > _REPORT_SECONDS or self.progress >= until:
                full, gentle = torch.stack(recent).mean(0).tolist()
                done = min(100, 100 * self.progress)
                log.info("%.0f%% done, step %d, loss %.4f + %.4f", done, self.steps, full, gentle)
                reported = now
                recent = []
                if checkpoint:
                    self._save(checkpoint)

    def _save(self, path: Path) -> None:
        states = [part.state_dict() for part in self.stateful]
        with whole_file(path) as file:
            torch.save({"steps": self.steps, "progress": self.progress, "states": states}, file)

    def resume(self, path: Path) -> None:
        """Goes on from a checkpoint."""
        try:
            saved = torch.load(path, weights_only=True)
            for part, state in zip(self.stateful, saved["states"], strict=True):
                part.load_state_dict(state)
            self.steps = saved["steps"]
            self.progress = saved["progress"]
        except Exception as error:  # PyTorch raises many kinds, with many lines each.
            raise MfError(f"{path} is no checkpoint of this training; remove it") from error
        log.info("Resuming from %s at step %d", path, self.steps)
