"""The scorer's compiled loops."""

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.maths.cells import FOLD, TILE, fold
from kaldi_mf.maths.compiled import kernel

f32 = np.float32


@kernel
def subtract_best(scores: Array, bounds: Array) -> Array:
    """Takes each pdf's best score from its Gaussians, and returns those."""
    best = np.empty((len(scores), len(bounds) - 1), f32)
    for t in range(len(scores)):
        row = scores[t]
        for pdf in range(len(bounds) - 1):
            first, last = np.uint32(bounds[pdf]), np.uint32(bounds[pdf + 1])
            top = row[first]
            for g in range(first, last):
                top = row[g] if row[g] > top else top
            for g in range(first, last):
                row[g] = max(row[g] - top, f32(-40))
            best[t, pdf] = top
    return best


@kernel
def sum_by_pdf(values: Array, bounds: Array) -> Array:
    sums = np.empty((len(values), len(bounds) - 1), f32)
    for t in range(len(values)):
        row = values[t]
        for pdf in range(len(bounds) - 1):
            total = f32(0)
            for g in range(np.uint32(bounds[pdf]), np.uint32(bounds[pdf + 1])):
                total += row[g]
            sums[t, pdf] = total
    return sums


@kernel
def mark_best(row: Array, bounds: Array, chosen: Array) -> None:
    for pdf in range(len(bounds) - 1):
        chosen[bounds[pdf] + np.argmax(row[bounds[pdf] : bounds[pdf + 1]])] = True


@kernel
def add_widened(values: Array, extra: Array, means: Array, variances: Array, scores: Array) -> None:
    """Adds log N(values; means, variances + extra). The Gaussians are on the last axis."""
    dims, count = means.shape
    for first in range(0, count, TILE):
        last = min(count, first + TILE)
        sums, products = np.empty(last - first, f32), np.ones(last - first)
        for t in range(len(values)):
            sums[:] = dims * 1.8378770664093453  # log 2π
            for d in range(0, dims, 2):  # Two dimensions share one division.
                e = min(d + 1, dims - 1)
                paired = f32(e - d)
                value, added, value_2, added_2 = (
                    values[t, d],
                    extra[t, d],
                    values[t, e],
                    extra[t, e],
                )
                mean, variance = means[d, first:last], variances[d, first:last]
                mean_2, variance_2 = means[e, first:last], variances[e, first:last]
                for g in range(len(sums)):
                    width, gap = variance[g] + added, value - mean[g]
                    width_2 = (variance_2[g] + added_2) * paired + (f32(1) - paired)
                    gap_2 = (value_2 - mean_2[g]) * paired
                    sums[g] += (gap * gap * width_2 + gap_2 * gap_2 * width) / (width * width_2)
                    products[g] *= width * width_2
                if (d + 2) % FOLD == 0 or d + 2 >= dims:
                    fold(sums, products)
            row = scores[t, first:last]
            for g in range(len(sums)):
                row[g] -= f32(0.5) * sums[g]
