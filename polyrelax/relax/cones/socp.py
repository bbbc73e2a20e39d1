"""The 2 x 2 principal minors of [1 x'; x X] (Parabolic I, (4)), and those of the Hermitian matrix of the
complex variables (Graphs, (5))."""

from __future__ import annotations

import numpy as np

from polyrelax.conic.builder import Forms
from polyrelax.model.arrays import Indices
from polyrelax.relax.cones.parabolic import impose_diagonal
from polyrelax.relax.lifting import Lifting


def hermitian_entries(lifting: Lifting, i: Indices, j: Indices) -> tuple[Forms, Forms]:
    """The real and imaginary part of z_i conj(z_j), for complex variables given by their real parts."""
    _, partner = lifting.complex_nodes()
    real = lifting.entry(i, j) + lifting.entry(partner[i], partner[j])
    return real, lifting.entry(partner[i], j) + lifting.entry(i, partner[j], -1.0)


def _impose_hermitian(lifting: Lifting) -> None:
    node, partner = lifting.complex_nodes()
    first, second = (node[part] for part in lifting.pairs())
    is_complex = (partner[first] != first) & (partner[second] != second) & (first != second)
    if not is_complex.any():
        return
    i, j = np.unique(np.sort(np.column_stack([first, second])[is_complex], axis=1), axis=0).T
    left, right = hermitian_entries(lifting, i, i)[0], hermitian_entries(lifting, j, j)[0]
    off_diagonal = (part.scaled(2) for part in hermitian_entries(lifting, i, j))
    lifting.builder.second_order(Forms.interleave([left + right, left + right.scaled(-1), *off_diagonal]), 4)


def impose(lifting: Lifting) -> None:
    i, j = lifting.pairs()
    _impose_hermitian(lifting)
    lifting.builder.rotated(lifting.entry(i, i), lifting.entry(j, j), lifting.entry(i, j))
    impose_diagonal(lifting)
