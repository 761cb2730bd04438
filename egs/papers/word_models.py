"""Whole-word GMM-HMMs, trained by Viterbi re-estimation, as the papers trained theirs with HTK."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numba
import numpy as np

from kaldi_mf.training.classical.gaussians import diagonal_posteriors

SILENCE = "<sil>"
SILENCE_STATES = 3
_FIRST_PASSES = 8
_PASSES_PER_SPLIT = 3
_VARIANCE_FLOOR = 0.01  # Of the variance of all the data.
_FRAMES_PER_GAUSSIAN = 20


@dataclass(frozen=True)
class Mixture:
    """Means and variances are Gaussians × dimensions."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def log_likelihoods(self, frames: np.ndarray) -> np.ndarray:
        """One for each row of frames × dimensions, less a constant."""
        precisions = 1 / self.variances
        constants = (np.log(self.variances) + self.means**2 * precisions).sum(axis=1)
        scores = frames @ (self.means * precisions).T - (frames**2 @ precisions.T + constants) / 2
        scores += np.log(self.weights)
        best = scores.max(axis=1)
        return best + np.log(np.exp(scores - best[:, None]).sum(axis=1))

    def split(self, count: int) -> "Mixture":
        """With the heaviest Gaussians split in two, until there are `count`."""
        heavy = np.argsort(-self.weights)[: max(0, count - len(self.weights))]
        weights = self.weights.copy()
        weights[heavy] /= 2
        shift = np.zeros_like(self.means)
        shift[heavy] = 0.2 * np.sqrt(self.variances[heavy])
        return Mixture(
            np.concatenate([weights, weights[heavy]]),
            np.vstack([self.means + shift, (self.means - shift)[heavy]]),
            np.vstack([self.variances, self.variances[heavy]]),
        )

    def updated(self, frames: np.ndarray, floor: np.ndarray) -> "Mixture":
        """After a step of EM. One imaginary frame keeps a Gaussian that has no data in place."""
        shares = diagonal_posteriors(frames, self.weights, self.means, self.variances)
        counts = shares.sum(axis=0)[:, None] + 1
        means = (shares.T @ frames + self.means) / counts
        squares = (shares.T @ frames**2 + self.means**2 + self.variances) / counts
        return Mixture(counts[:, 0] / counts.sum(), means, np.maximum(squares - means**2, floor))


@numba.njit
def _viterbi(scores: np.ndarray, skips: np.ndarray) -> np.ndarray:
    """The best place at each frame, from scores of frames × places in a left-to-right chain.

    A place whose `skips` is set may also be entered from before the silence that precedes it.
    """
    frames, places = scores.shape
    best = np.full(places, -np.inf)
    best[0] = scores[0, 0]
    best[SILENCE_STATES] = scores[0, SILENCE_STATES]
    moves = np.zeros((frames, places), np.int64)
    for frame in range(1, frames):
        for place in range(places - 1, -1, -1):
            total = best[place]
            if place > 0 and best[place - 1] > total:
                total = best[place - 1]
                moves[frame, place] = 1
            if skips[place] and best[place - SILENCE_STATES - 1] > total:
                total = best[place - SILENCE_STATES - 1]
                moves[frame, place] = SILENCE_STATES + 1
            best[place] = total + scores[frame, place]
    place = places - 1
    if best[place - SILENCE_STATES] > best[place]:
        place -= SILENCE_STATES
    path = np.empty(frames, np.int64)
    for frame in range(frames - 1, -1, -1):
        path[frame] = place
        place -= moves[frame, place]
    return path


class WordModels:
    """`states` gives each word's pdfs, `alignments` each utterance's, and `stay` each self-loop."""

    def __init__(
        self,
        features: Mapping[str, np.ndarray],
        texts: Mapping[str, Sequence[str]],
        states_of: Callable[[str], int],
    ) -> None:
        self.texts = {key: texts[key] for key in features}
        self.features = {key: matrix.astype(float) for key, matrix in features.items()}
        vocabulary = sorted({word for words in self.texts.values() for word in words})
        sizes = [SILENCE_STATES, *map(states_of, vocabulary)]
        pdfs = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self.states = dict(zip([SILENCE, *vocabulary], pdfs, strict=True))
        self.frames = np.vstack(list(self.features.values()))
        variance = self.frames.var(axis=0)
        self.floor = _VARIANCE_FLOOR * variance
        flat = Mixture(np.ones(1), self.frames.mean(axis=0)[None], variance[None])
        self.mixtures = [flat] * sum(sizes)
        self.stay = np.full(sum(sizes), 0.5)
        self.alignments: dict[str, np.ndarray] = {}

    def align_evenly(self, speaking: Mapping[str, np.ndarray]) -> None:
        """The first alignments: the words' states share the frames that are `speaking` equally."""
        for key, words in self.texts.items():
            chain = np.concatenate([self.states[word] for word in words])
            counts = np.cumsum(speaking[key])
            places = ((counts - 1).clip(0) * len(chain)) // counts[-1]
            silent = np.arange(len(counts)) % SILENCE_STATES
            self.alignments[key] = np.where(speaking[key], chain[places], silent)

    def _align(self) -> None:
        keys_of: list[list[str]] = [[] for _ in self.mixtures]
        chains = {}
        for key, words in self.texts.items():
            units = [SILENCE, *(unit for word in words for unit in (word, SILENCE))]
            chains[key] = np.concatenate([self.states[unit] for unit in units])
            for pdf in np.unique(chains[key]):
                keys_of[pdf].append(key)
        scores = {key: np.zeros((len(self.features[key]), len(chains[key]))) for key in chains}
        for pdf, keys in enumerate(keys_of):
            matrices = [self.features[key] for key in keys]
            likes = self.mixtures[pdf].log_likelihoods(np.vstack(matrices))
            ends = np.cumsum([len(matrix) for matrix in matrices])
            for key, part in zip(keys, np.split(likes, ends[:-1]), strict=True):
                scores[key][:, chains[key] == pdf] = part[:, None]
        for key, chain in chains.items():
            skips = (chain >= SILENCE_STATES) & (np.roll(chain, 1) == SILENCE_STATES - 1)
            skips[SILENCE_STATES] = False
            self.alignments[key] = chain[_viterbi(scores[key], skips)]

    def _update(self, gaussians: int) -> None:
        """As in Aurora-2, silence has twice the Gaussians of a word's state, if that has many."""
        aligned = np.concatenate([self.alignments[key] for key in self.features])
        stays = np.append(aligned[1:] == aligned[:-1], False)
        for pdf, mixture in enumerate(self.mixtures):
            frames = self.frames[aligned == pdf]
            wanted = 2 * gaussians if pdf < SILENCE_STATES and gaussians > 1 else gaussians
            mixture = mixture.split(min(wanted, len(frames) // _FRAMES_PER_GAUSSIAN))
            for _ in range(2 if len(frames) else 0):
                mixture = mixture.updated(frames, self.floor)
            self.mixtures[pdf] = mixture
            self.stay[pdf] = (stays[aligned == pdf].sum() + 1) / (len(frames) + 2)

    def train(self, gaussians: int) -> None:
        """From the present alignments, up to that many Gaussians a state."""
        doublings = [
            min(2**power, gaussians) for power in range(1, (gaussians - 1).bit_length() + 1)
        ]
        for count in [1] * _FIRST_PASSES + sorted(doublings * _PASSES_PER_SPLIT):
            self._update(count)
            self._align()
        self._update(gaussians)
