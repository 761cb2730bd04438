import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
from models import model_bytes
from support import DATA, TOY, read_ark, wer, write_ark

from kaldi_mf import MfError
from kaldi_mf.gmm.files.graph import Graph, parse_graph
from kaldi_mf.gmm.files.model import parse_model
from kaldi_mf.gmm.scorers.diagonal import DiagonalScorer
from kaldi_mf.gmm.search.posteriors import StatePosteriors
from kaldi_mf.gmm.search.word_errors import WordErrors

ARC = [("input", "<i4"), ("output", "<i4"), ("cost", "<f4"), ("target", "<i4")]


@pytest.mark.parametrize("path", [TOY / "final.mdl", DATA / "toy/final.txt.mdl"])
def test_likelihoods_are_kaldis(path):
    scorer = DiagonalScorer(parse_model(path.read_bytes()))
    expected = read_ark(DATA / "toy/loglikes.ark")
    for key, features in read_ark(DATA / "toy/model_input.ark").items():
        np.testing.assert_allclose(scorer(features), expected[key], rtol=1e-4, atol=0.01)


@pytest.mark.parametrize("binary", [True, False])
def test_the_tuples_form(binary):
    model = parse_model(model_bytes(np.full((2, 3, 4), 3.0), np.full((2, 3, 4), 2.0), binary))
    assert model.transition_pdfs.tolist() == [1, 0]
    assert model.bounds.tolist() == [0, 3, 6] and (model.means == 3).all()


def test_transition_ids_of_real_models(shared):
    folders = list(shared.glob("data/*/models/*"))
    assert folders
    for folder in folders:
        expected = np.loadtxt(folder / "transition_pdfs.txt", int)
        assert np.array_equal(
            parse_model((folder / "final.mdl").read_bytes()).transition_pdfs, expected
        )


def test_the_words_are_kaldis_in_a_recipes_layout(mf, toy):
    shutil.copytree(TOY, "tri/graph")
    for name in ("final.mdl", "cmvn_opts"):
        shutil.move(f"tri/graph/{name}", "tri")
    mf(
        "compute-mfcc-feats",
        f"--config={TOY}/mfcc.conf",
        "--reconstruct=none",
        f"scp:{toy}/clean.scp",
        "ark:f",
    )
    log = mf(
        "decode", f"--utt2spk=ark:{toy}/utt2spk", f"--ref={toy}/text", "tri", "ark:f", "ark,t:hyp"
    )
    assert Path("hyp").read_text().split() == (DATA / "toy/hyp").read_text().split()
    assert wer(log) == 0


def test_word_errors():
    errors = WordErrors()
    errors.add(["a", "b", "c", "d"], ["a", "x", "c"])
    errors.add([], ["y"])
    assert str(errors) == "%WER 75.00 [ 3 / 4, 1 ins, 1 del, 1 sub ]"


def test_vector_graphs_read_as_const_ones(tmp_path):
    import kaldifst

    kaldifst.StdVectorFst(kaldifst.StdConstFst.read(str(TOY / "HCLG.fst"))).write(
        str(tmp_path / "v")
    )
    vector, const = (
        parse_graph(path.read_bytes(), 999) for path in (tmp_path / "v", TOY / "HCLG.fst")
    )
    assert vector.as_const_fst() == const.as_const_fst()


def test_a_graph_that_could_hang_the_search_is_refused():
    arcs = np.array([(0, 0, -1, 1), (0, 0, -1, 0)], ARC)
    with pytest.raises(MfError, match="cycle"):
        parse_graph(Graph(0, np.zeros(2), np.array([1, 1]), arcs).as_const_fst(), 9)


def test_state_posteriors_against_enumeration(rng):
    rows = [(1, 0, 0.3, 0), (2, 0, 1, 1), (3, 0, 0.2, 1), (0, 0, 0.7, 2), (0, 0, 0.1, 0)]
    graph = Graph(0, np.array([0.5, np.inf, 0]), np.array([2, 2, 1]), np.array(rows, ARC))
    likes, expected = rng.random((3, 3)), np.zeros((3, 3))
    for length in range(3, 10):
        for path in itertools.product(*[(0, 1)] * length):
            state, cost, pdfs = 0, 0.0, []
            for choice in path:
                if state == 2 and choice:
                    break
                label, _, step, state = rows[2 * state + choice]
                cost, pdfs = cost + step, pdfs + [label - 1] * (label > 0)
            else:
                if len(pdfs) == 3:
                    expected[range(3), pdfs] += (
                        np.exp(-cost - graph.finals[state]) * likes[range(3), pdfs].prod()
                    )
    np.testing.assert_allclose(
        StatePosteriors(graph, 3)(np.log(likes)), expected / expected[0].sum(), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("final.mdl", lambda b: b[:50000], "truncated"),
        ("final.mdl", lambda b: b.replace(b"<DIMENSION>", b"<Nnet3>"), "no diagonal GMM"),
        ("final.mdl", lambda b: b.replace(b"<DiagGMM>", b"<FullGMM>"), "no diagonal GMM"),
        ("final.mdl", lambda b: b"", "truncated"),
        ("HCLG.fst", lambda b: b[:3000], "truncated"),
        ("HCLG.fst", lambda b: b[:-4] + b"\xff\xff\xff\x7f", "out of range"),
        ("words.txt", lambda b: b[:20], "words.txt"),
        ("cmvn_opts", lambda b: b"--norm-mean=false", "did you mean"),
    ],
)
def test_damaged_models_get_one_line(mf, name, damage, cause):
    shutil.copytree(TOY, "model")
    Path("model", name).write_bytes(damage((TOY / name).read_bytes()))
    features = write_ark("f", {"a": np.ones((9, 13))})
    mf.refuses("decode", "model", features, "ark,t:hyp", saying=[name, cause])


@pytest.mark.parametrize(("flag", "cause"), [("false", "needs 13"), ("true", "123 pdfs")])
def test_the_wrong_dimension(mf, flag, cause):
    features = write_ark("f", {"a": np.ones((9, 23))})
    mf.refuses("decode", f"--loglikes={flag}", TOY, features, "ark,t:hyp", saying=["key a", cause])
