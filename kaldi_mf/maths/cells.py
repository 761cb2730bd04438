"""Kernels for cells that are present, bounded from above, or a mix of the two.

Arrays hold the Gaussians on their last axis, so that the inner loops run as SIMD.
A cell's likelihood is present·N(y) + bounded·Φ(y).
"""

import math

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.maths.compiled import kernel
from kaldi_mf.maths.normal import density_factor, mass_factor

f32 = np.float32
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_LANES = 64  # Gaussians factored side by side; their matrices then fit in the cache.
TILE = 1024  # Gaussians whose parameters stay in the cache while all frames pass.
FACTORS_PER_LOG = 24  # Factors multiplied between two logarithms.


@kernel
def _add_cell(
    z: Array,
    inverse: Array,
    present: float,
    bounded: float,
    factors: Array,
    sums: Array,
    products: Array,
) -> None:
    """One cell under many Gaussians, from its z-scores and their inverse deviations.

    `factors` is scratch space: a loop that mixed in the float64 products would run far slower.
    """
    on_density = f32(present)
    on_mass = f32(bounded)
    if bounded == 0:
        for g in range(len(z)):
            sums[g] -= f32(0.5) * z[g] * z[g] + f32(_LOG_ROOT_2PI)
            products[g] *= on_density * inverse[g]
        return
    for g in range(len(z)):
        factors[g] = on_mass * mass_factor(z[g])
    if present > 0:
        for g in range(len(z)):
            factors[g] += on_density * density_factor(z[g]) * inverse[g]
    for g in range(len(z)):
        below = min(z[g], f32(0))
        sums[g] -= f32(0.5) * below * below
        products[g] *= factors[g]


@kernel
def flush_products(sums: Array, products: Array) -> None:
    """Adds log(products) to sums, and resets them. By hand, because libm's log is not SIMD."""
    bits = products.view(np.int64)
    for g in range(len(sums)):
        sums[g] += f32(np.int32(bits[g] >> 52) - 1022.5) * f32(math.log(2))
        bits[g] = bits[g] & (2**52 - 1) | (1023 << 52)
    for g in range(len(sums)):
        s = (f32(products[g]) - f32(2**0.5)) / (f32(products[g]) + f32(2**0.5))
        sums[g] += s * (f32(2) + s * s * (f32(2 / 3) + s * s * (f32(2 / 5) + s * s * f32(2 / 7))))
        products[g] = 1.0


@kernel
def add_diagonal_cells(
    values: Array,
    present: Array,
    bounded: Array,
    means: Array,
    inverses: Array,
    scores: Array,
) -> None:
    """Adds to scores (frames × Gaussians) the cells with a bounded part."""
    for first in range(0, means.shape[1], TILE):
        last = min(means.shape[1], first + TILE)
        z = np.empty(last - first, f32)
        factors = np.empty(last - first, f32)
        products = np.ones(last - first)
        for t in range(len(values)):
            sums = scores[t, first:last]
            taken = 0
            for d in range(values.shape[1]):
                if bounded[t, d] > 0:
                    value = values[t, d]
                    mean = means[d, first:last]
                    inverse = inverses[d, first:last]
                    for g in range(len(z)):
                        z[g] = (value - mean[g]) * inverse[g]
                    _add_cell(z, inverse, present[t, d], bounded[t, d], factors, sums, products)
                    taken += 1
                    if taken % FACTORS_PER_LOG == 0:
                        flush_products(sums, products)
            if taken % FACTORS_PER_LOG:
                flush_products(sums, products)


@kernel
def add_correlated_cells(
    values: Array,
    known: Array,
    present: Array,
    bounded: Array,
    means: Array,
    covariances: Array,
    scores: Array,
) -> None:
    """Adds one frame's log-likelihood under full-covariance Gaussians to scores.

    The known cells are taken in turn, each given those before it, as a Cholesky factorisation
    does. Each other cell is then taken by itself, given all the known ones.
    `covariances` holds the lower triangles, row after row.
    """
    others = np.flatnonzero(~known & (present + bounded > 0))
    order = np.concatenate((np.flatnonzero(known), others))
    size = len(order)
    given = len(order) - len(others)
    lower = np.empty((size, max(given, 1), _LANES), f32)
    z = np.empty((size, _LANES), f32)
    inverses = np.empty((size, _LANES), f32)
    work = np.empty(_LANES, f32)
    products = np.ones(_LANES)
    for first in range(0, len(scores), _LANES):
        lanes = min(_LANES, len(scores) - first)
        sums = scores[first : first + lanes]
        for i in range(size):
            cell = order[i]
            before = min(i, given)
            for j in range(before + 1):
                column = j if j < before else i
                high = max(cell, order[column])
                low = min(cell, order[column])
                entry = covariances[high * (high + 1) // 2 + low, first : first + lanes]
                for g in range(lanes):
                    work[g] = entry[g]
                for k in range(j):
                    left = lower[i, k]
                    right = lower[column, k]
                    for g in range(lanes):
                        work[g] -= left[g] * right[g]
                if j < before:
                    for g in range(lanes):
                        lower[i, j, g] = work[g] * inverses[j, g]
                else:
                    for g in range(lanes):
                        inverses[i, g] = f32(1) / np.sqrt(max(work[g], f32(1e-6) * entry[g]))
            mean = means[cell, first : first + lanes]
            for g in range(lanes):
                work[g] = values[cell] - mean[g]
            for k in range(before):
                left = lower[i, k]
                right = z[k]
                for g in range(lanes):
                    work[g] -= left[g] * right[g]
            for g in range(lanes):
                z[i, g] = work[g] * inverses[i, g]
            _add_cell(z[i, :lanes], inverses[i], present[cell], bounded[cell], work, sums, products)
            if (i + 1) % FACTORS_PER_LOG == 0 or i + 1 == size:
                flush_products(sums, products)


@kernel
def bounded_posterior(
    values: Array,
    present: Array,
    bounded: Array,
    means: Array,
    inverses: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """How far below each value the clean cell lies, and the variance of that.

    `weights` are the Gaussians' posteriors, frames × Gaussians.
    """
    drops = np.zeros(values.shape, f32)
    variances = np.zeros(values.shape, f32)
    for t in range(len(values)):
        likely = np.flatnonzero(weights[t] > 1e-5)
        for d in range(values.shape[1]):
            if bounded[t, d] == 0:
                continue
            first = second = 0.0
            for g in likely:
                z = (values[t, d] - means[d, g]) * inverses[d, g]
                mass = mass_factor(z)
                density = density_factor(z)
                hidden = bounded[t, d] * mass
                share = weights[t, g] * hidden / (hidden + present[t, d] * density * inverses[d, g])
                if z > -5:
                    gap = z + density / mass
                else:  # The two terms cancel; the truncated tail is all but exponential.
                    gap = -1 / z + 2 / z**3 - 10 / z**5 + 55 / z**7
                square = 1 + z * gap
                first += share * gap / inverses[d, g]
                second += share * square / inverses[d, g] ** 2
            drops[t, d] = first
            variances[t, d] = max(second - first * first, 0.0)
    return drops, variances
