"""A listener that knows phones: a small classifier, trained on the aligned part of the speech."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from kaldi_mf.errors import log
from kaldi_mf.training.examples import Examples
from kaldi_mf.training.listeners import SoundListener, Tensors, distance, tensor

_WEIGHT = 1.0
_WIDTH = 256
_SEGMENTS = 2500
_STEPS, _BATCH_FRAMES = 2500, 512
_BLUR = 0.3  # Noise on its input, so that it hangs on no detail that other recognisers ignore.
_RANGE = 16.0  # In nepers. Digital silence would drag the mean down without it.


class PhoneListener:
    """Adds to the distance in `sounds` the divergence of phone posteriors from the clean speech's.

    A distance alone asks for the mean of the sounds that noise leaves possible, and that may be
    another phone altogether. `aligned` makes examples whose frames have labels.
    """

    def __init__(self, sounds: SoundListener, aligned: Examples) -> None:
        self.sounds = sounds
        inputs, labels = [], []
        for _ in range(_SEGMENTS):
            speech = aligned.make_speech()
            assert speech.pdfs is not None
            log_mel = tensor(aligned.front.log_mel(speech.dry))[None]
            inputs.append(self._features(log_mel, log_mel)[0])
            edge = (len(speech.pdfs) - len(inputs[-1])) // 2
            labels.append(torch.from_numpy(speech.pdfs[edge:-edge]))
        self.classifier = _trained_classifier(torch.cat(inputs), torch.cat(labels))

    def _features(self, log_mel: Tensor, clean: Tensor) -> Tensor:
        """Examples × inner frames × dimensions, normalised by the clean speech's mean."""
        mean = clean.maximum(clean.amax((1, 2), keepdim=True) - _RANGE).mean(1, keepdim=True)
        return self.sounds.standardised(log_mel - mean)

    def __call__(self, restored: Tensor, batch: Tensors) -> Tensor:
        clean = self._features(batch["clean"], batch["clean"])
        errors = self.sounds.errors(restored, batch)
        with torch.autocast("cpu", torch.bfloat16, enabled=torch.cpu._is_avx512_bf16_supported()):
            wanted, heard = self.classifier(clean), self.classifier(clean + errors)
        wanted, heard = wanted.float().log_softmax(-1), heard.float().log_softmax(-1)
        divergence = (wanted.exp() * (wanted - heard)).sum(-1).mean()
        return distance(errors, batch["clean"]) + _WEIGHT * divergence


def _trained_classifier(inputs: Tensor, labels: Tensor) -> nn.Module:
    """From frames × dimensions and their labels. It comes frozen."""
    generator = torch.Generator().manual_seed(0)
    classifier = nn.Sequential(
        nn.Linear(inputs.shape[1], _WIDTH),
        nn.ReLU(),
        nn.Linear(_WIDTH, _WIDTH),
        nn.ReLU(),
        nn.Linear(_WIDTH, int(labels.max()) + 1),
    )
    optimiser = torch.optim.AdamW(classifier.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=_STEPS)
    for _ in range(_STEPS):
        chosen = torch.randint(len(inputs), (_BATCH_FRAMES,), generator=generator)
        blur = _BLUR * torch.randn(_BATCH_FRAMES, inputs.shape[1], generator=generator)
        loss = functional.cross_entropy(classifier(inputs[chosen] + blur), labels[chosen])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    log.info("The phone classifier's cross-entropy is %.2f", loss.item())
    return classifier.requires_grad_(False)
