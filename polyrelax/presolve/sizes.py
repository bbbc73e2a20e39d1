"""How large each variable probably is, judged by its bounds and by the coefficients around it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from polyrelax.model.arrays import Floats, expand_ranges
from polyrelax.model.numeric import NumericProblem

# Bounds this much wider than the coefficients suggest only stand in for infinity.
_LOOSE_BOX = 2.0**12
_LARGEST_DENSE = 20_000


def power_of_two(size: Floats) -> Floats:
    return np.asarray(np.exp2(np.clip(np.rint(np.log2(np.maximum(size, 1e-300))), -60, 60)))


def _least_squares(system: Any, weights: Floats, wanted: Floats, start: Floats) -> Floats:
    if isinstance(system, np.ndarray):
        weighted = weights[:, None] * system
        # The small ridge is for the level of a row without terms.
        normal = weighted.T @ weighted + 1e-9 * np.eye(len(start))
        return np.asarray(np.linalg.solve(normal, (weights * wanted) @ weighted), float)
    from scipy.sparse.linalg import lsqr

    weighted = sparse.diags_array(weights) @ system
    return np.asarray(lsqr(weighted, weights * wanted, atol=1e-5, btol=1e-5, iter_lim=60, x0=start)[0])


def balancing_scales(numeric: NumericProblem, prior: Floats, trust: Floats) -> Floats:
    """Variable sizes at which the terms of each row are alike, by least squares on their logarithms.

    Each size is also pulled towards its `prior`, with the weight `trust`.
    """
    table, size = numeric.monomials, numeric.size
    sides = np.where(np.isfinite(numeric.sides.upper), numeric.sides.upper, numeric.sides.lower)
    sided = np.flatnonzero(np.isfinite(sides) & (sides != 0))
    rows = np.concatenate([numeric.term_row, sided])
    logs = np.log2(np.maximum(np.abs(np.concatenate([numeric.term_coefficient, sides[sided]])), 1e-300))
    term, slot = expand_ranges(table.starts[numeric.term_monomial], table.lengths[numeric.term_monomial])
    # The unknowns are the logarithms of the sizes, and then a level for each row.
    entries = np.concatenate([table.exponent[slot], -np.ones(len(rows)), trust])
    places = (
        np.concatenate([term, np.arange(len(rows) + size)]),
        np.concatenate([table.variable[slot], size + rows, np.arange(size)]),
    )
    system: Any = sparse.coo_array((entries, places), shape=(len(rows) + size, size + numeric.row_count))
    system = system.toarray() if math.prod(system.shape) <= _LARGEST_DENSE else system.tocsr()
    wanted = np.concatenate([-logs, trust * np.log2(prior)])
    weights, solution = np.ones(len(wanted)), np.zeros(system.shape[1])
    for _ in range(3):
        solution = _least_squares(system, weights, wanted, solution)
        # A term far below the rest of its row says nothing about sizes.
        weights[: len(rows)] = 1 / (1 + np.minimum((system @ solution - wanted)[: len(rows)], 0) ** 2 / 16)
    return np.asarray(np.exp2(np.clip(solution[:size], -60, 60)))


def typical_sizes(numeric: NumericProblem) -> Floats:
    magnitude = numeric.box.magnitude
    plain = np.isfinite(magnitude) & (magnitude > 0)
    sizes = np.where(plain, magnitude, 1.0)
    settled = (plain & (magnitude <= 2**7)) | (magnitude == 0)
    if settled.all():
        return sizes
    balanced = balancing_scales(numeric, np.where(settled, sizes, 1.0), np.where(settled, 1.0, 0.02))
    usable = settled | (plain & (magnitude <= _LOOSE_BOX * balanced))
    return np.where(usable, sizes, balanced)
