import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, assert_same_tables, noisy_speech, read_ark, toy_speech

from kaldi_mf import Extractor, MfError
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.context import Moments, apply_taps, delta_taps, splice_taps
from kaldi_mf.frontend.energy import EnergyModel
from kaldi_mf.frontend.options import FrontOptions
from kaldi_mf.frontend.resample import resample

CASES = [line.split() for line in (DATA / "features/cases.txt").read_text().splitlines()]


@pytest.mark.parametrize(("case", "program", "audio"), CASES)
def test_plain_features_are_kaldis(mf, tmp_path, case, program, audio):
    (tmp_path / "wav.scp").write_text(f"utt {DATA / audio}")
    config = f"--config={DATA}/features/{case}.conf"
    found = mf.matrices(program, config, "--reconstruct=none", "scp:wav.scp")["utt"]
    expected = read_ark(DATA / "features" / f"{case}.ark")["utt"]
    tolerance = {"rtol": 0.01} if "linear" in case else {"atol": 0.01, "rtol": 0}
    np.testing.assert_allclose(found, expected, **tolerance)


@given(st.integers(0, 1500), st.booleans(), st.sampled_from([8000, 16000, 22050]))
def test_frames_agree_with_kaldi_native_fbank_at_any_length(length, snip, rate):
    import kaldi_native_fbank as knf

    samples = np.random.default_rng(length).normal(0, 1000, length)
    options = knf.FbankOptions()
    frame = options.frame_opts
    frame.dither, frame.snip_edges, frame.samp_freq = 0, snip, rate
    peer = knf.OnlineFbank(options)
    peer.accept_waveform(rate, samples.tolist())
    peer.input_finished()
    expected = np.reshape([peer.get_frame(n) for n in range(peer.num_frames_ready)], (-1, 23))
    ours = Extractor("fbank", reconstruct="none", dither=0, snip_edges=snip, sample_frequency=rate)
    np.testing.assert_allclose(ours.compute(samples), expected, atol=0.01)


def test_dither_is_seeded_and_as_strong_as_kaldis():
    silence = np.zeros(160000)
    one, again, other = (
        Extractor("fbank", reconstruct="none", seed=seed).compute(silence) for seed in (0, 0, 1)
    )
    assert np.array_equal(one, again) and not np.array_equal(one, other)
    white = FrontEnd(FrontOptions()).white_log_mel()
    np.testing.assert_allclose(np.log(np.exp(one).mean(axis=0))[1:], white[1:], atol=0.12)
    assert abs(np.corrcoef(one[1:, 10], one[:-1, 10])[0, 1]) < 0.1


@pytest.mark.parametrize(("source", "target"), [(8000, 16000), (44100, 16000), (48000, 8000)])
def test_resampling_keeps_a_tone_across_blocks(source, target):
    def tone(rate):
        return np.sin(2 * np.pi * 440 * np.arange(25 * rate) / rate)

    found = resample(tone(source), source, target)
    np.testing.assert_allclose(found[50:-50], tone(target)[50:-50], atol=0.01)


def test_deltas_and_cmvn_are_kaldis():
    features = read_ark(DATA / "tables/float.ark")
    deltas = {key: apply_taps(matrix, delta_taps()) for key, matrix in features.items()}
    assert_same_tables(deltas, read_ark(DATA / "tables/deltas.expected.ark"), 1e-4)
    for key, expected in read_ark(DATA / "tables/cmvn.expected.ark").items():
        moments = Moments()
        moments.add(features[key][:7])
        moments.add(features[key][7:])
        found = (features[key] - moments.mean) / moments.deviation
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_splicing_repeats_the_edges():
    spliced = apply_taps(np.arange(3.0)[:, None], splice_taps(2, 1))
    assert spliced.tolist() == [[0, 0, 0, 1], [0, 0, 1, 2], [0, 1, 2, 2]]


@pytest.mark.parametrize("raw", [True, False])
def test_log_mel_implies_the_frame_energy(raw):
    front = FrontEnd(FrontOptions(raw_energy=raw))
    observed = front.observe(noisy_speech())
    error = EnergyModel(front).estimate(observed.log_mel) - observed.log_energy
    assert np.median(np.abs(error)) < 0.25


def test_the_energy_column_is_denoised_too():
    clean, noisy = toy_speech(), noisy_speech()
    plain = Extractor(reconstruct="none")
    before = np.abs(plain.compute(noisy) - plain.compute(clean))[:, 0].mean()
    assert np.abs(Extractor().compute(noisy) - plain.compute(clean))[:, 0].mean() < before * 0.7


def test_frequency_filtering():
    log_mel = Extractor("fbank", reconstruct="none").compute(toy_speech())
    both = Extractor("ff+fbank", reconstruct="none").reconstruct(log_mel)
    np.testing.assert_allclose(both, np.c_[log_mel[:, 2:] - log_mel[:, :-2], log_mel], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"num_mel_bins": 200}, "no FFT bin"),
        ({"num_ceps": 40}, "--num-ceps"),
        ({"high_freq": 9000}, "Nyquist"),
        ({"vtln_warp": 1.1, "vtln_low": 5}, "--vtln-low"),
        ({"num_mel_bin": 3}, "did you mean --num-mel-bins"),
        ({"dither": float("nan")}, "takes a number"),
        ({"mask": "best"}, "one of neural"),
        ({"median_frames": 2}, "odd"),
        ({"mask": "onset", "mask_model": "x"}, "takes no --mask-model"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(MfError, match=cause):
        Extractor(**options)
