import numpy as np
import pytest
from support import noisy_speech, optional

from kaldi_mf import MfError

torch = optional("torch")
lhotse = optional("lhotse")
ours = optional("kaldi_mf.torch")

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
