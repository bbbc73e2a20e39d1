"""Splits a problem into parts that share no variable."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from polyrelax.model.arrays import Indices
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Monomial, Number, Polynomial
from polyrelax.model.problem import Constraint, Problem


def independent_parts(numeric: NumericProblem) -> list[tuple[Indices, Problem]]:
    """Each part with its variables. The first takes the constant, and whatever is only linear and real."""
    problem, table, size = numeric.problem, numeric.monomials, numeric.size
    rows, columns = numeric.jacobian_pattern
    left = np.concatenate([table.variable[table.starts][table.owner], size + rows[rows > 0]])
    right = np.concatenate([table.variable, columns[rows > 0]])
    graph = sparse.coo_array((np.ones(len(left)), (left, right)), shape=(size + numeric.row_count,) * 2)
    labels = connected_components(graph, directed=False)[1][:size]
    degrees = table.degrees
    hard = np.unique(
        labels[np.concatenate([table.variable[degrees[table.owner] > 1], np.flatnonzero(numeric.discrete)])]
    )
    if len(hard) < 2:
        return [(np.arange(size), problem)]
    part_of = np.where(np.isin(labels, hard), np.searchsorted(hard, labels), 0)
    members = np.split(np.argsort(part_of, kind="stable"), np.cumsum(np.bincount(part_of))[:-1])
    position = {index: new for indices in members for new, index in enumerate(indices.tolist())}
    objectives: list[dict[Monomial, Number]] = [{} for _ in members]
    constraints: list[list[Constraint]] = [[] for _ in members]
    for monomial, coefficient in problem.objective.terms.items():
        objectives[part_of[monomial[0]] if monomial else 0][tuple(map(position.__getitem__, monomial))] = (
            coefficient
        )
    for row in problem.constraints:
        body = Polynomial({tuple(map(position.__getitem__, m)): c for m, c in row.body.terms.items()})
        constraints[part_of[next(iter(row.body.terms))[0]] if row.body.terms else 0].append(
            replace(row, body=body)
        )
    return [
        (indices, Problem(tuple(problem.variables[i] for i in indices), Polynomial(terms), tuple(own)))
        for indices, terms, own in zip(members, objectives, constraints, strict=True)
    ]
