"""The values of a polynomial on a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from polyrelax.model.arrays import Floats
from polyrelax.model.polynomial import Monomial, Number

Terms = list[tuple[Monomial, Number]]


def _on_grid(monomials: Sequence[Monomial], variables: Sequence[int], domains: Sequence[Floats]) -> Floats:
    """A row for each point of the grid, and a column for each monomial."""
    values = np.ones((1, len(monomials)))
    for variable in variables:
        powers = domains[variable][:, None] ** np.array([m.count(variable) for m in monomials])
        values = (values[:, None, :] * powers).reshape(-1, len(monomials))
    return values


def tabulated(terms: Terms, variables: Sequence[int], domains: Sequence[Floats]) -> Floats:
    """An unused axis has length 1. A large table is a matrix product, over the two halves of its axes."""
    present = {variable for monomial, _ in terms for variable in monomial}
    used, weights = [v for v in variables if v in present], np.array([float(c) for _, c in terms])
    shape = [len(domains[v]) if v in present else 1 for v in variables]
    if math.prod(shape) * len(terms) <= 2**14:
        return np.asarray(_on_grid([m for m, _ in terms], used, domains) @ weights).reshape(shape)
    grids, places = [], []
    for half in (used[: len(used) // 2], used[len(used) // 2 :]):
        number: dict[Monomial, int] = {}
        places.append([number.setdefault(tuple(v for v in m if v in half), len(number)) for m, _ in terms])
        grids.append(_on_grid(list(number), half, domains))
    core = np.zeros((grids[0].shape[1], grids[1].shape[1]))
    core[places[0], places[1]] = weights
    return np.asarray(np.linalg.multi_dot([grids[0], core, grids[1].T])).reshape(shape)
