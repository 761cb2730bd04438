import shutil
from pathlib import Path

import kaldiio
import numpy as np
import pytest
import soundfile
from support import TOY, noisy_speech, optional, read_ark, toy_speech, write_ark

from kaldi_mf import Extractor
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.options import FrontOptions
from kaldi_mf.gmm.diagonal import DiagonalScorer
from kaldi_mf.gmm.directory import read_recogniser
from kaldi_mf.masks.neural_bands import BandMap
from kaldi_mf.masks.neural_input import NetworkInput
from kaldi_mf.masks.neural_layers import NetworkRun
from kaldi_mf.store import BUILT_IN
from kaldi_mf.training.gaussians import fit_diagonal, fit_full
from kaldi_mf.training.priors import quantiser


@pytest.fixture
def corpus(mf, rng):
    """Three copies of the toy utterances, which is just enough, and a folder of noise."""
    for folder in ("data", "noise"):
        Path(folder).mkdir()
    rows = [
        (f"{path.stem}-{copy}", path) for path in sorted(TOY.glob("audio/*")) for copy in range(3)
    ]
    Path("data/wav.scp").write_text("".join(f"{key} {path}\n" for key, path in rows))
    Path("data/utt2spk").write_text("".join(f"{key} {key[:2]}\n" for key, _ in rows))
    soundfile.write("noise/hiss.flac", rng.normal(0, 0.1, 48000), 8000)
    return [key for key, _ in rows]


@pytest.fixture
def alignments(corpus):
    """Each frame's best pdf, as one of its transition-ids."""
    recogniser, plain = (
        read_recogniser(str(TOY)),
        Extractor(config=TOY / "mfcc.conf", reconstruct="none"),
    )
    transition_of = {pdf: n + 1 for n, pdf in enumerate(recogniser.model.transition_pdfs)}
    table = {}
    for key in corpus:
        features = plain.compute(toy_speech(key[:-2]))
        best = DiagonalScorer(recogniser.model)(recogniser.model_input(features - features.mean(0)))
        table[key] = np.array([transition_of[pdf] for pdf in best.argmax(axis=1)], np.int32)
    kaldiio.save_ark("ali", table)
    return table


def test_em_recovers_a_known_mixture(rng):
    covariance = np.array([[1, 0.8], [0.8, 1]])
    frames = (
        rng.multivariate_normal([0, 0], covariance, 9000) + 9 * (np.arange(9000) % 3 == 0)[:, None]
    )
    for fit, spread in ((fit_diagonal, [1, 1]), (fit_full, covariance)):
        weights, means, spreads = fit(frames, 2, rng)
        order = np.argsort(weights)
        np.testing.assert_allclose(weights[order], [1 / 3, 2 / 3], atol=0.01)
        np.testing.assert_allclose(means[order], [[9, 9], [0, 0]], atol=0.1)
        np.testing.assert_allclose(spreads, [spread, spread], atol=0.1)


def test_each_centroid_is_the_mean_of_its_cell(rng):
    values = rng.normal(size=3000)
    centroids = quantiser(values, 300)
    nearest = np.abs(values[:, None] - centroids).argmin(axis=1)
    for cell in np.unique(nearest):
        assert values[nearest == cell].mean() == pytest.approx(centroids[cell])


@pytest.mark.parametrize(
    ("kind", "method"), [("gmm", "mmse"), ("gmm", "cluster"), ("hmm", "hmm-2d")]
)
def test_an_own_prior_beats_the_built_in(mf, toy, kind, method):
    mf("train-prior", f"--type={kind}", "--num-gauss=32", f"ark:{toy}/clean.ark", "prior")
    clean, errors = np.vstack(list(read_ark(toy / "clean.ark").values())), []
    for prior in ("prior", ""):
        flags = f"--prior={prior}", f"--reconstruct={method}", "--hmm-floor=0"
        found = mf.matrices(
            "reconstruct-feats", *flags, f"ark:{toy}/wav.ark", f"ark:{toy}/oracle.ark"
        )
        errors.append(np.abs(np.vstack(list(found.values())) - clean).mean())
    assert errors[0] < errors[1]


def test_too_few_frames_for_a_prior(mf):
    mf.refuses("train-prior", write_ark("f", {"a": np.ones((9, 23))}), "prior", saying="too few")
    assert not Path("prior").exists()


@pytest.mark.parametrize("kind", ["chi2", "bayes"])
def test_classical_masks_train(mf, corpus, kind):
    mf("train-mask", f"--type={kind}", "--noise=noise", "--bayes-mixtures=16", "data", "model")
    clean, noisy = toy_speech(), noisy_speech()
    oracle = Extractor(mask="oracle").compute_with_mask(noisy, clean=clean)[1]
    mask = Extractor(mask=kind, mask_model="model").compute_with_mask(noisy)[1]
    assert mask[oracle == 1].mean() > mask[oracle == 0].mean() + 0.3


@pytest.mark.parametrize("online", [False, True])
def test_numpy_runs_the_network_that_pytorch_trains(rng, online):
    torch = optional("torch")
    from kaldi_mf.training.network import Network, initial_weights

    weights = {name: 2 * array for name, array in initial_weights(rng, 16, 8).items()}
    front = FrontEnd(FrontOptions())
    bands = BandMap(front, coarse=False)
    log_bands = bands.log_bands(front.observe(np.tile(noisy_speech(), 3)))[:600]
    inputs, snr = NetworkInput(bands, online)(log_bands)
    expected = Network(weights, online)(torch.tensor(inputs[None]), torch.tensor(snr[None]))[0]
    found = NetworkRun(weights, online)(inputs, snr, final=True)
    np.testing.assert_allclose(found, expected.sigmoid().detach(), atol=1e-4)


def test_training_is_seeded_and_resumes(mf, corpus):
    optional("torch")
    command = "train-mask", "--noise=noise", "--steps=2", "data"
    mf(*command, "--checkpoint=state", "first")
    mf(*command, "second")
    assert "Resuming from state at step 2" in mf(*command, "--checkpoint=state", "third")
    first, second, third = (np.load(name)["up3"] for name in ("first", "second", "third"))
    assert np.array_equal(first, second) and np.array_equal(first, third)


@pytest.mark.parametrize("online", [False, True])
def test_adaptation_through_the_model_helps(mf, alignments, online):
    optional("torch")
    # One synthetic voice teaches little about the other, so each "speaker" here has both.
    Path("data/utt2spk").write_text("".join(f"{key} {key[4]}\n" for key in alignments))
    flags = f"--model-dir={TOY}", "--ali=ark:ali", f"--online={online}"
    log = mf("adapt", "--noise=noise", "--steps=40", *flags, "data", "adapted")
    assert "Held-out loss fell" in log and "misrecognised" in log
    ours = Extractor(mask_model="adapted", online=online).compute(noisy_speech())
    assert not np.allclose(ours, Extractor(online=online).compute(noisy_speech()))


def test_adaptation_never_writes_a_worse_model(mf, corpus, monkeypatch):
    optional("torch")
    # A negative rate climbs the loss.
    monkeypatch.setattr("kaldi_mf.cli.adapt._RATE", -0.3)
    log = mf("adapt", "--noise=noise", "--steps=4", "data", "adapted")
    assert "did not help" in log
    assert np.array_equal(np.load("adapted")["up3"], np.load(BUILT_IN / "neural.npz")["up3"])


def test_adaptation_checks_its_inputs_before_it_trains(mf, alignments):
    through = "adapt", "--noise=noise", f"--model-dir={TOY}", "--ali=ark:ali", "data", "adapted"
    damages = {"frames, the audio": lambda a: a[5:], "transition-ids": lambda a: a + 9999}
    damages["does not hear"] = lambda a: a * 37 % 200 + 1
    for cause, damage in damages.items():
        kaldiio.save_ark("ali", {key: damage(row) for key, row in alignments.items()})
        mf.refuses(*through, saying=cause)
    kaldiio.save_ark("ali", {"stranger": np.ones(9, np.int32)})
    mf.refuses(*through, saying="aligns only 0")
    mf.refuses("adapt", "--noise=noise", "--ali=ark:ali", "data", "adapted", saying="go together")
    mf.refuses("adapt", "--noise=data", "data", "adapted", saying="no folder with audio")
    mf.refuses("adapt", "--noise=noise", "data", "no/folder", saying="missing")
    shutil.copytree(TOY, "small")
    mf.refuses("adapt", "--noise=noise", "small", "adapted", saying="too little")
    assert not Path("adapted").exists()
