"""Forward-backward over the whole graph: every hypothesis, weighted by its posterior."""

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.errors import MfError
from kaldi_mf.gmm.graph import Graph

MAX_CELLS = 2**26


class StatePosteriors:
    """The graph's input labels are pdfs + 1."""

    def __init__(self, graph: Graph, num_pdfs: int) -> None:
        from scipy import sparse

        self.states, self.num_pdfs = len(graph.finals), num_pdfs
        arcs, sources = graph.arcs, graph.sources
        weights, emits = np.exp(-arcs["cost"].astype(float).clip(-50, 200)), arcs["input"] > 0
        shape = self.states, self.states
        step = sparse.csr_array((weights[~emits], (sources[~emits], arcs["target"][~emits])), shape)
        closure = reached = sparse.eye_array(self.states, format="csr")
        while (reached := reached @ step).nnz:
            closure = closure + reached
        # An emitting arc, and then any run of arcs that emit nothing.
        self.onward = sparse.csr_array(
            closure[arcs["target"][emits]].multiply(weights[emits, None])
        )
        self.arriving = self.onward.T.tocsr()
        self.sources, self.pdfs = sources[emits], arcs["input"][emits] - 1
        self.start = closure[[graph.start]].toarray()[0]
        # Like the decoder, settle for an unfinished path if there is no other.
        self.finals = np.exp(-graph.finals.astype(float).clip(-50, 200))

    def __call__(self, scaled_loglikes: Array) -> Array:
        """Frames x pdfs."""
        if len(scaled_loglikes) * self.states > MAX_CELLS:
            raise MfError(
                f"{len(scaled_loglikes)} frames x {self.states} graph states is over the limit "
                f"of {MAX_CELLS}; use shorter segments or a smaller graph"
            )
        relative = scaled_loglikes - scaled_loglikes.max(axis=1, keepdims=True)
        likes = np.exp(np.maximum(relative, -100), dtype=float)
        forward = np.empty((len(likes), self.states))
        current = self.start
        for frame, like in enumerate(likes):
            forward[frame] = current / (current.sum() + 1e-300)
            current = self.arriving @ (forward[frame, self.sources] * like[self.pdfs])
        posteriors, backward = np.empty_like(likes), self.finals
        for frame in reversed(range(len(likes))):
            through = (self.onward @ backward) * likes[frame, self.pdfs]
            mass = np.bincount(self.pdfs, through * forward[frame, self.sources], self.num_pdfs)
            posteriors[frame] = mass / (mass.sum() + 1e-300)
            backward = np.bincount(self.sources, through, self.states)
            backward = backward / (backward.sum() + 1e-300)
        return posteriors
