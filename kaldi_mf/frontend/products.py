"""A matrix product whose rows do not depend on how many are computed at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kaldi_mf.arrays import Array

Product = Callable[[Array, Array], Array]

_TILE = 8


@dataclass(frozen=True)
class TiledProduct:
    """BLAS rounds by the shape of the call, so a stream always asks for the same shape.

    `first` is the number of the first row in its stream; it fixes each row's place in its tile.
    """

    first: int

    def __call__(self, rows: Array, matrix: Array) -> Array:
        start = self.first % _TILE
        stop = start + len(rows)
        tiles = np.zeros((-(-stop // _TILE), _TILE, len(matrix)), np.float32)
        tiles.reshape(-1, len(matrix))[start:stop] = rows
        return (tiles @ matrix).reshape(-1, matrix.shape[1])[start:stop]
