"""The forward-backward recursions, compiled. Each step is normalised, so no gap underflows."""

import math

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.maths.compiled import kernel

_LEAST = 1e-30


@kernel
def evidence(noisy: Array, noise: Array, reliable: Array, edges: Array, kappa: float) -> Array:
    """Frames × channels × states. A reliable cell is its own state for certain (eq. 15).

    Eq. 9 centres the Gaussian on the noise estimate; by eq. 6 it belongs on noisy - noise.
    """
    states = edges.shape[1] - 1
    out = np.zeros((noisy.shape[0], noisy.shape[1], states))
    for t in range(noisy.shape[0]):
        for m in range(noisy.shape[1]):
            if reliable[t, m]:
                state = 0
                while state < states - 1 and noisy[t, m] >= edges[m, state + 1]:
                    state += 1
                out[t, m, state] = 1.0
                continue
            centre = noisy[t, m] - noise[t, m]
            width = math.sqrt(2) * kappa * noise[t, m]
            above = math.erfc(-centre / width) / 2
            for i in range(states):
                rest = math.erfc((edges[m, i + 1] - centre) / width) / 2 if above > _LEAST else 0.0
                out[t, m, i] = above - rest + (_LEAST if i == 0 else 0.0)
                above = rest
    return out


@kernel
def _normalise(values: Array) -> None:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    for i in range(len(values)):
        values[i] /= total


@kernel
def weigh_chain(
    evidence: Array, certain: Array, start: Array, transitions: Array, weights: Array
) -> None:
    """Multiplies weights (steps × states) by the posteriors of the steps that are not certain.

    `transitions` holds one matrix, or one for each step but the last.
    A gap at an edge has no anchor, so the chain starts from `start`, the steady state.
    """
    steps, states = evidence.shape
    forward = np.zeros((steps, states))
    for n in range(steps):
        row = forward[n]
        matrix = transitions[min(max(n - 1, 0), len(transitions) - 1)]
        if n > 0 and not certain[n]:
            for i in range(states):
                if forward[n - 1, i] > 0:
                    for j in range(states):
                        row[j] += forward[n - 1, i] * matrix[i, j]
        for j in range(states):
            row[j] = evidence[n, j] * (1.0 if certain[n] else start[j] if n == 0 else row[j])
        _normalise(row)
    backward = np.ones(states)
    ahead = np.empty(states)
    for n in range(steps - 1, -1, -1):
        if certain[n]:
            backward[:] = 1.0
            continue
        if n < steps - 1:
            matrix = transitions[min(n, len(transitions) - 1)]
            for j in range(states):
                ahead[j] = backward[j] * evidence[n + 1, j]
            for i in range(states):
                total = 0.0
                for j in range(states):
                    total += matrix[i, j] * ahead[j]
                backward[i] = total
            _normalise(backward)
        for j in range(states):
            forward[n, j] *= backward[j]
        _normalise(forward[n])
        for j in range(states):
            weights[n, j] *= forward[n, j]


@kernel
def weigh_in_time(
    evidence: Array, reliable: Array, steady: Array, transitions: Array, weights: Array
) -> None:
    """weigh_chain along each channel. `evidence` and `weights` are frames × channels × states."""
    for m in range(evidence.shape[1]):
        weigh_chain(
            evidence[:, m], reliable[:, m], steady[m], transitions[m : m + 1], weights[:, m]
        )


@kernel
def weigh_in_frequency(
    evidence: Array, reliable: Array, start: Array, transitions: Array, weights: Array
) -> None:
    """weigh_chain along each frame, with the same shapes."""
    for t in range(evidence.shape[0]):
        weigh_chain(evidence[t], reliable[t], start, transitions, weights[t])


@kernel
def smooth_posteriors(evidence: Array, start: Array, transitions: Array) -> Array:
    """weigh_chain for hundreds of states: in float32, passing over those that are ruled out."""
    steps, states = evidence.shape
    both = np.zeros((2, steps, states), np.float32)
    carried = np.empty(states, np.float32)
    for side, matrix in enumerate((transitions, np.ascontiguousarray(transitions.T))):
        order = np.arange(steps) if side == 0 else np.arange(steps)[::-1].copy()
        both[side, order[0]] = start if side == 0 else np.ones(states, np.float32)
        for n in range(steps - 1):
            row = both[side, order[n + 1]]
            np.multiply(both[side, order[n]], evidence[order[n]], carried)
            scale = np.float32(1) / carried.sum()
            for i in range(states):
                share = carried[i] * scale
                if share > 1e-7:
                    for j in range(states):
                        row[j] += share * matrix[i, j]
    return both[0] * both[1] * evidence
