"""Viterbi search with kaldi-decoder, and word error counts."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.errors import MfError
from kaldi_mf.gmm.graph import Graph
from kaldi_mf.options import option

_MIN_ACTIVE = 200  # As in Kaldi's lattice decoders.


@dataclass(frozen=True)
class SearchOptions:
    acoustic_scale: float = option(1 / 15, "Scale on the log-likelihoods", low=1e-4, high=100)
    beam: float = option(20.0, "Decoding beam", low=1e-2, high=1e6)
    max_active: int = option(
        7000, "Most states kept for a frame", low=_MIN_ACTIVE + 1, high=2**31 - 1
    )
    word_ins_penalty: float = option(0.0, "Cost added for each word", low=-1e3, high=1e3)


def with_pdf_labels(graph: Graph, transition_pdfs: Array, word_penalty: float) -> Graph:
    """Input label n then stands for pdf n - 1, which is the column that kaldi-decoder reads."""
    arcs = graph.arcs.copy()
    arcs["input"] = np.concatenate([[0], transition_pdfs + 1])[arcs["input"]]
    arcs["cost"][arcs["output"] > 0] += word_penalty
    return replace(graph, arcs=arcs)


class Search:
    def __init__(
        self, graph: Graph, transition_pdfs: Array, words: dict[int, str], options: SearchOptions
    ) -> None:
        import kaldi_decoder
        import kaldifst

        unknown = set(np.unique(graph.arcs["output"]).tolist()) - {0, *words}
        if unknown:
            raise MfError(f"the graph has word {min(unknown)}, which words.txt lacks")
        self.graph = with_pdf_labels(graph, transition_pdfs, options.word_ins_penalty)
        self.words, self.options = words, options
        with tempfile.NamedTemporaryFile() as file:
            file.write(self.graph.as_const_fst())
            file.flush()
            self.fst = kaldifst.StdConstFst.read(file.name)
        settings = kaldi_decoder.FasterDecoderOptions(options.beam, options.max_active, _MIN_ACTIVE)
        self.decoder = kaldi_decoder.FasterDecoder(self.fst, settings)

    def __call__(self, loglikes: Array) -> list[str]:
        """The best path's words; that of a partial path if none reaches a final state."""
        import kaldi_decoder
        import kaldifst

        # Taking each frame's best away changes no ranking, and keeps long sums exact.
        relative = loglikes.astype(float) - loglikes.max(axis=1, keepdims=True)
        scaled = np.maximum(relative * self.options.acoustic_scale, -1e6).astype(np.float32)
        self.decoder.decode(kaldi_decoder.DecodableCtc(scaled))
        found, path = self.decoder.get_best_path()
        labels = kaldifst.get_linear_symbol_sequence(path)[2] if found else []
        return [self.words[label] for label in labels]


@dataclass
class WordErrors:
    words: int = 0
    insertions: int = 0
    deletions: int = 0
    substitutions: int = 0

    def add(self, reference: Sequence[str], hypothesis: Sequence[str]) -> None:
        import kaldialign

        self.words += len(reference)
        if not reference:
            self.insertions += len(hypothesis)
            return
        counts = kaldialign.edit_distance(reference, hypothesis)
        self.insertions += counts["ins"]
        self.deletions += counts["del"]
        self.substitutions += counts["sub"]

    @property
    def errors(self) -> int:
        return self.insertions + self.deletions + self.substitutions

    @property
    def rate(self) -> float:
        return 100 * self.errors / max(1, self.words)

    def __str__(self) -> str:
        return (
            f"%WER {self.rate:.2f} [ {self.errors} / {self.words}, {self.insertions} ins, "
            f"{self.deletions} del, {self.substitutions} sub ]"
        )
