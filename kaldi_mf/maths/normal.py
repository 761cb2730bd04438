"""The standard normal's integral, by table, in a form that holds far into the tail.

With n = min(z, 0), both Φ(z) and φ(z) are exp(-n²/2) times a factor that varies slowly.
Kernels add the exponents and multiply the factors, so no cell needs an exp or a log.
"""

from functools import cache

import numpy as np

from kaldi_mf.arrays import Array

LOWEST, HIGHEST, STEPS = -128.0, 13.0, 128.0


@cache
def factor_table() -> Array:
    """Rows from LOWEST to HIGHEST: Φ's factor, its step to the next row, and the same for φ."""
    from scipy.special import log_ndtr

    z = np.arange(LOWEST, HIGHEST + 2 / STEPS, 1 / STEPS)
    exponent = np.minimum(z, 0) ** 2 / 2
    mass = np.exp(log_ndtr(z) + exponent)
    density = np.exp(exponent - z**2 / 2) / np.sqrt(2 * np.pi)
    columns = [mass[:-1], np.diff(mass), density[:-1], np.diff(density)]
    return np.ascontiguousarray(np.transpose(columns), np.float32)
