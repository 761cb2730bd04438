import itertools
from collections import Counter

import numpy as np
import pytest
from support import noisy_speech, optional

from kaldi_mf import MfError

torch = optional("torch")
lhotse = optional("lhotse")
ours = optional("kaldi_mf.torch")
marginal_ctc_search = ours.marginal_ctc_search

FBANK = torch.tensor(lhotse.Fbank().extract(noisy_speech(snr=3) / 32768, 16000))[None, :150]


class Ctc(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(80, 5)

    def forward(self, features, lengths, scale=1):
        return (scale * self.layer(features)).log_softmax(2), {"lengths": lengths, "none": None}


def test_scores_are_the_mean_over_the_imputations_and_the_rest_passes_through():
    model, lengths = Ctc(), torch.tensor([150])
    scores, rest = ours.Marginaliser(model)(FBANK, lengths, scale=2)
    mask = (ours.Enhancer(strength=1)(FBANK) - FBANK).exp()
    each = [model((FBANK.exp() * mask**a).log(), lengths, 2)[0] for a in (0.25, 0.5, 0.75)]
    torch.testing.assert_close(scores, sum(each) / 3, atol=1e-4, rtol=0)
    assert (scores - each[1]).abs().max() > 0.001
    assert rest == {"lengths": lengths, "none": None}
    scores.sum().backward()
    assert model.layer.weight.grad.any()


def test_infinite_padding_reaches_the_model_as_it_was():
    padded = torch.nn.functional.pad(FBANK, (0, 0, 0, 9), value=-np.inf)
    seen = ours.Marginaliser(lambda features, lengths: features)(padded, torch.tensor([150]))
    torch.testing.assert_close(seen[:, :150], ours.Marginaliser(torch.nn.Identity())(FBANK))
    assert (seen[:, 150:] == -np.inf).all()


@pytest.mark.parametrize("exponents", [(), (0, 2), (np.nan,)])
def test_bad_exponents_are_refused(exponents):
    with pytest.raises(MfError, match="from 0 to 1"):
        ours.Marginaliser(Ctc(), exponents=exponents)


def test_a_gentle_enhancer_is_refused():
    with pytest.raises(MfError, match="strength=1"):
        ours.Marginaliser(Ctc(), ours.Enhancer())


@pytest.mark.parametrize("blank", [0, 2])
def test_the_ctc_search_picks_by_a_sum_over_all_paths_and_passes(rng, blank):
    def collapsed(path):
        return [int(token) for token, _ in itertools.groupby(path) if token != blank]

    for _ in range(30):
        passes = torch.tensor(rng.normal(size=(3, 4, 3)))
        probs, marginal = passes.softmax(2).numpy(), Counter()
        for path in itertools.product(range(3), repeat=4):
            marginal[tuple(collapsed(path))] += probs[:, range(4), path].prod(1).mean()
        expected = max(map(collapsed, probs.argmax(2)), key=lambda one: marginal[tuple(one)])
        assert marginal_ctc_search(passes, blank) == expected


def test_the_ctc_search_keeps_a_token_whose_spike_moves():
    passes = 9.0 * torch.nn.functional.one_hot(torch.eye(3, dtype=int))
    assert not passes.mean(0).argmax(1).any()
    assert marginal_ctc_search(list(passes)) == [1]
    assert marginal_ctc_search(passes[:, :0]) == marginal_ctc_search(passes[:1, 1:]) == []
    for wrong in ([], passes[None], [passes[0], passes[0, :2]]):
        with pytest.raises(MfError, match="one shape"):
            marginal_ctc_search(wrong)
