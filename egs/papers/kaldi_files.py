"""Whole-word models as a Kaldi model directory, in which each word is one phone."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

import kaldifst
import numpy as np
from word_models import SILENCE, WordModels

# The executables' default. With it, transitions weigh against frames as they do in HTK.
_ACOUSTIC_SCALE = 1 / 15


def _loop_id(pdf: int) -> int:
    """The transition-id of a state's self-loop. That of its exit is one more."""
    return 2 * int(pdf) + 1


def _listed(numbers: Iterable[float]) -> str:
    return " ".join(f"{number:.7g}" for number in numbers)


def _model_text(models: WordModels) -> Iterable[str]:
    yield "<TransitionModel>\n<Topology>"
    for phone, pdfs in enumerate(models.states.values(), 1):
        yield f"<TopologyEntry> <ForPhones> {phone} </ForPhones>"
        for state in range(len(pdfs)):
            moves = f"<Transition> {state} 0.5 <Transition> {state + 1} 0.5"
            yield f"<State> {state} <PdfClass> {state} {moves} </State>"
        yield f"<State> {len(pdfs)} </State> </TopologyEntry>"
    yield f"</Topology>\n<Triples> {len(models.mixtures)}"
    for phone, pdfs in enumerate(models.states.values(), 1):
        yield from (f"{phone} {state} {pdf}" for state, pdf in enumerate(pdfs))
    log_probs = np.log(np.stack([models.stay, 1 - models.stay], axis=1)).ravel()
    yield f"</Triples>\n<LogProbs> [ 0 {_listed(log_probs)} ]\n</LogProbs>\n</TransitionModel>"
    yield f"<DIMENSION> {models.frames.shape[1]} <NUMPDFS> {len(models.mixtures)}"
    for mixture in models.mixtures:
        yield f"<DiagGMM>\n<WEIGHTS> [ {_listed(mixture.weights)} ]"
        for name, rows in {"MEANS_INVVARS": mixture.means, "INV_VARS": 1}.items():
            yield f"<{name}> [\n" + "\n".join(map(_listed, rows / mixture.variances)) + " ]"
        yield "</DiagGMM>"


def _graph(models: WordModels, isolated: bool) -> kaldifst.StdVectorFst:
    """One word, or a loop of words by their frequency; silence is optional around each."""
    graph = kaldifst.StdVectorFst()

    def add_arc(source: int, target: int, label: int, word: int, cost: float) -> None:
        graph.add_arc(source, kaldifst.StdArc(label, word, cost, target))

    def add_unit(source: int, target: int, unit: str, word: int, cost: float) -> None:
        pdfs = models.states[unit]
        states = [graph.add_state() for _ in pdfs]
        add_arc(source, states[0], 0, word, cost)
        for pdf, (state, later) in zip(pdfs, pairwise([*states, target]), strict=True):
            stay = models.stay[pdf]
            add_arc(state, state, _loop_id(pdf), 0, -_ACOUSTIC_SCALE * np.log(stay))
            add_arc(state, later, _loop_id(pdf) + 1, 0, -_ACOUSTIC_SCALE * np.log(1 - stay))

    start, before_word, after_word, end = (graph.add_state() for _ in range(4))
    graph.start = start
    graph.set_final(end, 0)
    for source, target in (start, before_word), (after_word, end):
        add_unit(source, target, SILENCE, 0, 0)
        add_arc(source, target, 0, 0, 0)
    if not isolated:
        add_arc(end, before_word, 0, 0, 0)
    counts = Counter(word for words in models.texts.values() for word in words)
    for number, word in enumerate(list(models.states)[1:], 1):
        add_unit(before_word, after_word, word, number, np.log(counts.total() / counts[word]))
    return graph


def write_model(models: WordModels, folder: Path, isolated: bool) -> None:
    """Writes the graph, words.txt, ali.txt for the training data, and last final.mdl."""
    _graph(models, isolated).write(str(folder / "HCLG.fst"))
    words = ["<eps>", *list(models.states)[1:]]
    (folder / "words.txt").write_text("".join(f"{w} {n}\n" for n, w in enumerate(words)))
    with (folder / "ali.txt").open("w") as file:
        for key, pdfs in models.alignments.items():
            leaves = np.append(pdfs[1:] != pdfs[:-1], True)
            print(key, *(2 * pdfs + 1 + leaves), file=file)
    (folder / "final.mdl").write_text("\n".join(_model_text(models)) + "\n")
