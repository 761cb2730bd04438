import math

import pytest
from support import optional

torch = optional("torch")
objective = optional("kaldi_mf.training.objective")


def test_the_decision_loss_is_the_cross_entropy_of_each_frames_kept_power():
    torch.manual_seed(0)
    cells, target = torch.randn(2, 1, 3, 5)
    log_gains = -torch.rand(1, 3, 5)
    total = 0
    for gains, noisy, clean in zip(
        log_gains[0].exp(), cells[0].exp(), target[0].exp(), strict=True
    ):
        kept = float((gains * noisy).sum() / noisy.sum())
        wanted = float(torch.minimum(clean, noisy).sum() / noisy.sum())
        total -= wanted * math.log(kept) + (1 - wanted) * math.log(1 - kept)
    found = objective.decision_loss(log_gains, cells, target)
    assert float(found) == pytest.approx(2 * total / 3, rel=1e-4)


def test_a_gain_that_is_stuck_near_one_still_learns_to_cut():
    logits = torch.full((1, 1, 4), 12.0, requires_grad=True)
    cells = torch.zeros(1, 1, 4)
    objective.decision_loss(torch.nn.functional.logsigmoid(logits), cells, cells - 20).backward()
    assert logits.grad.sum() > 1
