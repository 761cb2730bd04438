"""Adapting through the user's own module."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import rel_entr, softmax
from support import noisy_speech, optional

import kaldi_mf
from kaldi_mf import MfError
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.options import FrontOptions
from kaldi_mf.frontend.whisper import WhisperFrontEnd

torch = optional("torch")
optional("onnxscript")
ours = optional("kaldi_mf.torch")
neural = optional("kaldi_mf.training.recognisers.neural")
_as_taken = optional("kaldi_mf.torch.adaptation")._as_taken


def spectrogram(audio):
    spectrum = torch.stft(audio, 400, 160, window=torch.hann_window(400), return_complex=True)
    return (spectrum.abs() + 1e-3).log().transpose(1, 2)


def test_the_losses_are_a_divergence_and_a_distance_with_no_scale(rng):
    restored, clean = rng.normal(size=(2, 3, 8, 5))
    weights = rng.normal(size=(5, 4))
    wanted, found = (part[:, ::2] @ weights for part in (clean, restored))

    def value(loss, scale=1):
        through = loss(lambda log_mel: scale * log_mel[:, ::2] @ torch.tensor(weights))
        return float(through(torch.tensor(restored), torch.tensor(clean), {}))

    divergence = rel_entr(softmax(wanted, axis=2), softmax(found, axis=2)).sum(2).mean()
    distance = np.abs(found - wanted).mean() / np.abs(wanted - wanted.mean((0, 1))).mean()
    assert value(neural.ScoreLoss) == pytest.approx(divergence)
    assert value(neural.EncodingLoss, scale=30) == pytest.approx(distance)


@pytest.mark.parametrize("rate", [8000, 16000, 22050])
def test_a_gain_reaches_the_samples_at_its_time_and_frequency(rate):
    front = FrontEnd(FrontOptions(sample_frequency=rate, num_mel_bins=40))
    size, shift = front.options.window_size, front.options.window_shift
    low, high = (np.sin(2 * np.pi * f * np.arange(99 * shift + size) / rate) for f in (300, 3000))
    batch = {"noisy_samples": torch.tensor(low + high)[None], "noisy_log_mel": 0}
    log_mask = torch.zeros(1, 100, 40)
    log_mask[:, 50:, 15:] = np.log(0.25)
    found = neural.Resynthesis(None, front).samples(log_mask, batch)[0].numpy()
    gain = np.abs(found - low)[high > 0.9] / high[high > 0.9]
    frames = (np.flatnonzero(high > 0.9) - size / 2) / shift
    np.testing.assert_allclose(gain[frames < 48], 1, atol=0.02)
    np.testing.assert_allclose(gain[(frames > 51) & (frames < 98)], 0.5, atol=0.02)
    assert np.interp(49.5, frames, gain) == pytest.approx(0.75, abs=0.04)


def test_the_model_hears_lhotses_features_or_whispers():
    lhotse = optional("lhotse")
    audio = noisy_speech()
    front = FrontEnd(FrontOptions(num_mel_bins=80, high_freq=-400, dither=0))
    found = _as_taken("lhotse", torch.tensor(front.analyse(audio, 0).log_mel)[None])[0]
    expected = lhotse.Fbank(lhotse.FbankConfig(snip_edges=True)).extract(audio / 32768, 16000)
    np.testing.assert_allclose(found, expected[: len(found)], atol=0.02)

    log_mel = WhisperFrontEnd(80).analyse(audio, 0).log_mel
    log_mel[:9] = -30
    decades = np.log10(np.exp(log_mel.T) / 32768**2)
    expected = (np.maximum(decades, decades.max() - 8) + 4) / 4
    np.testing.assert_allclose(
        _as_taken("whisper", torch.tensor(log_mel)[None])[0], expected, atol=1e-4
    )


@pytest.mark.slow
def test_the_result_is_an_ordinary_model_file(corpus, hasty_training, caplog):
    # One synthetic voice teaches little about the other, so each "speaker" here has both.
    Path("data/utt2spk").write_text("".join(f"{key} {key[4]}\n" for key in corpus))
    caplog.set_level("INFO", "kaldi_mf")
    ours.adapt(
        spectrogram, Path("data"), "noise", "out", takes="audio", steps=12, mask_model="fast"
    )
    assert "Held-out loss fell" in caplog.text
    audio = noisy_speech() / 32768
    adapted, built_in = (
        kaldi_mf.enhance(audio, 16000, strength=1, mask_model=name) for name in ("out", "fast")
    )
    assert 0.001 < np.std(adapted - built_in) / built_in.std() < 0.5
    ours.Enhancer(mask_model="out", num_mel_bins=40)


@pytest.mark.parametrize(
    ("takes", "gives", "shape"),
    [("lhotse", "scores", (2, 320, 128)), ("whisper", "encodings", (2, 128, 320))],
)
def test_the_model_is_only_read(corpus, hasty_training, no_graphs, caplog, takes, gives, shape):
    model, shapes = torch.nn.Linear(shape[2], 7), set()
    model.register_forward_pre_hook(lambda _, inputs: shapes.add(inputs[0].shape))
    caplog.set_level("INFO", "kaldi_mf")
    with torch.no_grad():
        ours.adapt(
            model, "data", "noise", "out", takes=takes, gives=gives, steps=2, num_mel_bins=128
        )
    assert model.weight.grad is None and model.weight.requires_grad
    assert shapes == {shape}
    assert "full through the recogniser" in caplog.text and "nan" not in caplog.text


@pytest.mark.parametrize(
    ("model", "keywords", "saying"),
    [
        (lambda x: (x, None), {}, "must return floats"),
        (lambda x: x.argmax(2), {}, "must return floats"),
        (lambda x: x.detach(), {}, "no gradient"),
        (lambda x: x / 0, {}, "not finite"),
        (torch.nn.Dropout(0.1), {}, "eval"),
        (torch.tanh, {"takes": "mfcc"}, "takes must be one of"),
        (torch.tanh, {"gives": "words"}, "gives must be one of"),
        (torch.tanh, {"minutes": 0}, "above 0"),
        (torch.tanh, {"out": "data/wav.scp"}, "both an input"),
        (torch.tanh, {"noise": ""}, "^noise must name"),
    ],
)
def test_what_cannot_work_is_refused_before_training(corpus, model, keywords, saying):
    with pytest.raises(MfError, match=saying):
        ours.adapt(model, "data", **{"noise": "noise", "out": "out"} | keywords)
    assert not Path("out").exists()
