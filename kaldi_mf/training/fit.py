"""The mask network's training loop."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from kaldi_mf.atomic import whole_file
from kaldi_mf.errors import MfError, log
from kaldi_mf.training.examples import Examples
from kaldi_mf.training.listeners import Listener, Tensors
from kaldi_mf.training.network import Network

_REPORT_SECONDS = 60
_SPECTRAL_WEIGHT = 0.15  # Keeps the detail and the level, which the listeners do not hear.


@dataclass(frozen=True)
class Schedule:
    """Training lasts `steps` if that is set, which makes it repeatable, and otherwise `seconds`."""

    rate: float
    seconds: float
    steps: int = 0


@dataclass(frozen=True)
class Share:
    """One part of every batch."""

    examples: Examples
    listener: Listener
    size: int
    coarse: bool = False

    def draw(self) -> Tensors:
        batch = self.examples.batch(self.size, self.coarse)
        return {name: torch.from_numpy(array) for name, array in batch.items()}

    def restored(self, logits: Tensor, batch: Tensors) -> Tensor:
        """The log-Mel that BandMap.mask and the ratio reconstruction would give."""
        bands = self.examples.coarse if self.coarse else self.examples.fine
        gains = logits[..., : bands.count].clamp(min=-30).sigmoid()
        heard, to_channels = batch["bands"], torch.from_numpy(bands.to_channels)
        power = (heard - heard.amax(-1, keepdim=True)).clamp(min=-30).exp()
        mask = (power * gains) @ to_channels / (power @ to_channels)
        return batch["noisy"] + mask.log() / bands.exponent

    def loss(self, logits: Tensor, batch: Tensors) -> Tensor:
        restored, heard = self.restored(logits, batch), batch["bands"]
        if self.coarse:
            ours, wanted = restored, torch.minimum(batch["clean"], batch["noisy"])
        else:
            ours = heard + functional.logsigmoid(logits[..., : heard.shape[-1]])
            wanted = torch.minimum(batch["clean_bands"], heard)
        spectral = functional.smooth_l1_loss(ours, wanted, beta=0.5)
        return _SPECTRAL_WEIGHT * spectral + self.listener(restored, batch)


class Trainer:
    """Muon on the hidden matrices and Adam on the rest: about half the steps of Adam alone."""

    def __init__(
        self, network: Network, shares: Sequence[Share], schedule: Schedule, compiled: bool = False
    ) -> None:
        torch.set_flush_denormal(True)
        self.network, self.shares, self.schedule = network, shares, schedule
        self.forward = torch.compile(network, dynamic=False) if compiled else network
        hidden = {
            name: weight
            for name, weight in network.weights.items()
            if weight.ndim == 2 and not name.startswith(("taps", "out"))
        }
        rest = [weight for name, weight in network.weights.items() if name not in hidden]
        self.optimisers = [
            torch.optim.Muon(hidden.values(), weight_decay=0.03, adjust_lr_fn="match_rms_adamw"),
            torch.optim.AdamW(rest, betas=(0.9, 0.98), weight_decay=0),
        ]
        self.stateful: list[Any] = [network, *self.optimisers]
        self.half_precision = bool(torch.cpu._is_avx512_bf16_supported())
        self.steps, self.progress, self.started = 0, 0.0, 0.0

    def step(self) -> float:
        batches = [share.draw() for share in self.shares]
        inputs, snr = (torch.cat([batch[name] for batch in batches]) for name in ("inputs", "snr"))
        with torch.autocast("cpu", torch.bfloat16, enabled=self.half_precision):
            logits = self.forward(inputs, snr)
        parts = logits.float().split([share.size for share in self.shares])
        loss = torch.stack(
            [
                share.loss(part, batch) * (share.size / len(logits))
                for share, part, batch in zip(self.shares, parts, batches, strict=True)
            ]
        ).sum()
        self.network.zero_grad()
        loss.backward()
        self.steps += 1
        if torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0).isfinite():
            rate = self.schedule.rate * min(self.steps / 40, 1, (1.01 - self.progress) / 0.7)
            for optimiser in self.optimisers:
                optimiser.param_groups[0]["lr"] = rate
                optimiser.step()
        return float(loss.detach())

    def run(self, until: float = 1.0, checkpoint: Path | None = None) -> None:
        """Trains until that share of the schedule is done."""
        seconds, steps = max(self.schedule.seconds, 1e-3), self.schedule.steps
        reported, losses = time.monotonic(), []
        self.started = self.started or reported - self.progress * seconds
        while self.progress < until:
            losses.append(self.step())
            now = time.monotonic()
            self.progress = self.steps / steps if steps else (now - self.started) / seconds
            if now - reported > _REPORT_SECONDS or self.progress >= until:
                done, loss = min(100, 100 * self.progress), sum(losses) / len(losses)
                log.info("%.0f%% done, step %d, loss %.4f", done, self.steps, loss)
                reported, losses = now, []
                if checkpoint:
                    self._save(checkpoint)

    def _save(self, path: Path) -> None:
        states = [part.state_dict() for part in self.stateful]
        with whole_file(path) as file:
            torch.save({"steps": self.steps, "progress": self.progress, "states": states}, file)

    def resume(self, path: Path) -> None:
        try:
            saved = torch.load(path, weights_only=True)
            for part, state in zip(self.stateful, saved["states"], strict=True):
                part.load_state_dict(state)
            self.steps, self.progress = saved["steps"], saved["progress"]
        except Exception as error:  # PyTorch raises many kinds, with many lines each.
            raise MfError(f"{path} is no checkpoint of this training; remove it") from error
        log.info("Resuming from %s at step %d", path, self.steps)
