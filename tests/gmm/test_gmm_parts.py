"""The scorer's and the decoder's small parts, each against the obvious way to do it."""

import shutil
from pathlib import Path

import kaldifst
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TOY

from kaldi_mf.gmm.adaptation import _as_square
from kaldi_mf.gmm.files.graph import parse_graph
from kaldi_mf.gmm.scorers import kernels
from kaldi_mf.gmm.search.word_errors import WordErrors


@given(st.lists(st.integers(1, 5), min_size=1, max_size=6), st.integers(0, 999))
def test_the_loops_over_each_pdfs_gaussians(sizes, seed):
    bounds = np.cumsum([0, *sizes])
    scores = np.random.default_rng(seed).normal(0, 30, (3, bounds[-1])).astype(np.float32)
    by_pdf = np.split(scores, bounds[1:-1], axis=1)
    best = np.transpose([part.max(axis=1) for part in by_pdf])
    sums = np.transpose([part.sum(axis=1) for part in by_pdf])
    np.testing.assert_allclose(kernels.sum_by_pdf(scores, bounds), sums, atol=1e-4)

    relative = scores - np.repeat(best, sizes, axis=1)
    chosen = np.zeros(bounds[-1], bool)
    kernels.mark_best(scores[0], bounds, chosen)
    assert np.array_equal(chosen, relative[0] == 0)
    assert np.array_equal(kernels.subtract_best(scores, bounds), best)
    assert np.array_equal(scores, np.maximum(relative, -40))


def test_one_transform_after_another_is_their_product(rng):
    first, second = rng.normal(size=(2, 3, 4))
    point = np.append(rng.normal(size=3), 1)
    expected = second @ np.append(first @ point, 1)
    np.testing.assert_allclose(second @ _as_square(first) @ point, expected)


def test_each_kind_of_word_error_adds_up():
    errors = WordErrors()
    pairs = [("a b", "a x b"), ("", "x y"), ("a b c", "b"), ("a b c d", "a x c d")]
    for reference, hypothesis in pairs * 2:
        errors.add(reference.split(), hypothesis.split())
    assert str(errors) == "%WER 66.67 [ 12 / 18, 6 ins, 4 del, 2 sub ]"


@pytest.mark.parametrize("name", ["HCLG.fst", "words.txt"])
def test_a_graph_in_another_folder_is_no_place_for_the_output(mf, toy, name):
    shutil.copytree(TOY, "graph")
    command = "decode", "--graph-dir=graph", TOY, f"ark:{toy}/wav.ark", f"ark,t:graph/{name}"
    mf.refuses(*command, saying="both an input")
    assert Path("graph", name).read_bytes() == (TOY / name).read_bytes()


def test_the_words_need_not_list_epsilon(mf, toy):
    shutil.copytree(TOY, "model")
    lines = (TOY / "words.txt").read_text().splitlines(keepends=True)
    Path("model/words.txt").write_text("".join(line for line in lines if line.split()[1] != "0"))
    mf("compute-mfcc-feats", f"--config={TOY}/mfcc.conf", f"scp:{toy}/clean.scp", "ark:mfcc")
    for model, hypotheses in ((TOY, "whole"), ("model", "cut")):
        mf("decode", model, "ark:mfcc", f"ark,t:{hypotheses}")
    assert Path("cut").read_text() == Path("whole").read_text()


@pytest.mark.parametrize("sides", [["input"], ["output"], ["input", "output"]])
def test_a_graphs_symbol_tables_are_skipped(tmp_path, sides):
    fst = kaldifst.compile("0 1 1 1 0.5\n1 0.25")
    symbols = kaldifst.SymbolTable()
    for symbol in ("<eps>", "yes"):
        symbols.add_symbol(symbol)
    for side in sides:
        setattr(fst, f"{side}_symbols", symbols)
    fst.write(str(tmp_path / "graph"))
    graph = parse_graph((tmp_path / "graph").read_bytes(), 1)
    assert graph.arcs.tolist() == [(1, 1, 0.5, 1)] and graph.finals.tolist() == [np.inf, 0.25]
