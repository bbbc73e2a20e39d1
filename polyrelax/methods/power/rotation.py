"""Finds pairs of real variables that a QCQP uses only as complex ones, in products z_i conj(z_j).

Turning all of them by one angle then changes no row. Such a model is linear in the Hermitian matrix W = zz*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polyrelax.model.arrays import Floats, Indices, Mask, sum_by
from polyrelax.model.numeric import NumericProblem

# Two coefficients count as equal within this share. Their difference is added to the row's sides.
_ALIKE = 1e-9
# With a larger share of the rows that do not fit, the relaxation would be too weak.
_MOST_LEFT_OUT = 0.1


@dataclass(frozen=True)
class Rotation:
    """Node k is z = x[real] + j sign x[imaginary]. A variable with no partner has the imaginary part -1.

    `rows` are over W_kk, then Re W_ij and Im W_ij for each of `edges`. `doubts` bound what each has lost,
    for entries of size 1. A row that `fits` has no other terms in these variables.
    """

    real: Indices
    imaginary: Indices
    signs: Floats
    edges: Indices
    rows: sparse.csr_array
    doubts: Floats
    fits: Mask


def factors_of(numeric: NumericProblem) -> tuple[Indices, Indices]:
    """For each term of a quadratic model its two variables, of which the first is -1 if it is linear."""
    table, monomial = numeric.monomials, numeric.term_monomial
    first, second = table.variable[table.starts], table.variable[table.starts + table.lengths - 1]
    is_linear = (table.lengths == 1) & (table.exponent[table.starts] == 1)
    return np.where(is_linear, -1, first)[monomial], second[monomial]


def _partners(
    numeric: NumericProblem, first: Indices, second: Indices, turning: Indices
) -> tuple[Indices, Indices] | None:
    """Partners have their squares in the same rows."""
    squares = np.flatnonzero(first == second)
    marks = np.random.default_rng(0).integers(1, 2**40, numeric.row_count).astype(float)
    prints = sum_by(first[squares], marks[numeric.term_row[squares]], numeric.size)[turning]
    _, starts, counts = np.unique(
        prints[order := np.argsort(prints, kind="stable")], return_index=True, return_counts=True
    )
    if (
        counts.max() > 2
        or not prints.all()
        or np.count_nonzero(counts == 1) > 1 + _MOST_LEFT_OUT * len(counts)
    ):
        return None
    members = turning[order]
    return members[starts], np.where(counts == 2, members[starts + counts - 1], -1)


def rotation_of(numeric: NumericProblem) -> Rotation | None:
    """Every product of two variables must be among the complex ones."""
    (first, second), row, count = factors_of(numeric), numeric.term_row, numeric.row_count
    is_cross = (first >= 0) & (first != second)
    turning = np.union1d(first[is_cross], second[is_cross])
    if (
        len(turning) < 3
        or numeric.discrete[turning].any()
        or (pairs := _partners(numeric, first, second, turning)) is None
    ):
        return None
    (real, imaginary), size = pairs, len(pairs[0])
    node, part = np.full(numeric.size + 1, -1), np.zeros(numeric.size + 1, np.int64)
    node[imaginary], part[imaginary], node[real], node[-1] = np.arange(size), 1, np.arange(size), -1
    i, j, fits = node[first], node[second], np.ones(count, bool)
    fits[row[(j >= 0) & ((i < 0) | ((i == j) & is_cross))]] = False

    # Each row has a block of four coefficients for each pair of nodes.
    own = np.flatnonzero((i >= 0) & fits[row])
    is_swapped = (i > j)[own]
    left, right = (part[np.where(is_swapped, a[own], b[own])] for a, b in ((second, first), (first, second)))
    codes, block = np.unique(
        (row[own] * size + np.minimum(i, j)[own]) * size + np.maximum(i, j)[own], return_inverse=True
    )
    a, b, c, d = (
        sum_by(4 * block + 2 * left + right, numeric.term_coefficient[own], 4 * len(codes)).reshape(-1, 4).T
    )
    row, i, j = codes // size**2, codes // size % size, codes % size
    has_i, has_j = imaginary[i] >= 0, imaginary[j] >= 0
    is_full = has_i & has_j

    # A block is [a b; -b a], or [a b; b -a] where one node is the conjugate. Signs make all the first kind.
    is_mirrored = np.abs(a + d) + np.abs(b - c) < np.abs(a - d) + np.abs(b + c)
    ends = np.concatenate([i[is_full], j[is_full] + size * is_mirrored[is_full]]).reshape(2, -1)
    cover = sparse.coo_array(
        (np.ones(2 * ends.shape[1]), np.hstack([ends, (ends + size) % (2 * size)])), (2 * size,) * 2
    )
    labels = sparse.csgraph.connected_components(cover, directed=False)[1]
    signs = np.where(labels[:size] <= labels[size:], 1.0, -1.0)
    b, c, d = b * signs[j], c * signs[i], d * signs[i] * signs[j]
    misses = is_full * (np.abs(a - d) + np.abs(b + c))
    fits[row[misses > _ALIKE * (np.abs(a) + np.abs(b))]] = False
    if not fits[0] or np.count_nonzero(~fits) > 2 + _MOST_LEFT_OUT * size:
        return None

    # Re W_ij is x_i x_j + y_i y_j, and Im W_ij is y_i x_j - x_i y_j.
    edges, edge = np.unique((i * size + j)[i < j], return_inverse=True)
    columns = np.concatenate([i[i == j], size + edge, size + len(edges) + edge])
    values = np.concatenate([a[i == j], a[i < j], np.where(has_i, c, -b)[i < j]])
    places = np.concatenate([row[i == j], row[i < j], row[i < j]]), columns
    rows = sparse.csr_array((values, places), shape=(count, size + 2 * len(edges)))
    return Rotation(
        real, imaginary, signs, np.array(np.divmod(edges, size)).T, rows, sum_by(row, misses, count), fits
    )
