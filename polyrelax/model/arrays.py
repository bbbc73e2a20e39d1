"""Array types, and the index arithmetic of ragged arrays."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
# To a kernel, `Floats` has one axis and `Matrix` two.
Matrix = NDArray[np.float64]
Indices = NDArray[np.int64]
# Unsigned, which spares compiled loops the test for an index from the end.
Places = NDArray[np.uint32]
Mask = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)


def expand_ranges(starts: Indices, lengths: Indices) -> tuple[Indices, Indices]:
    """Concatenates the ranges [start, start + length). Returns each element's range, and the element."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    first = np.cumsum(lengths) - lengths
    return owner, np.arange(len(owner)) - first[owner] + starts[owner]


def sum_by(index: Indices, values: Floats, size: int) -> Floats:
    return np.bincount(index, values, size).astype(float, copy=False)
