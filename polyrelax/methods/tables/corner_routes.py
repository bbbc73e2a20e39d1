"""Visits every corner of a multilinear model: to solve it, or for the convex hull of all its monomials."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from polyrelax.conic.backends.highs import LinearSolver
from polyrelax.conic.safe.bounds import Bound
from polyrelax.methods.tables import route as tables
from polyrelax.methods.tables.corners import Corners, is_multilinear, sweep_work
from polyrelax.methods.tables.domains import domains_of
from polyrelax.methods.tables.leaves import Leaves
from polyrelax.model.arrays import EPSILON, Floats
from polyrelax.model.intervals import Box
from polyrelax.presolve.dominance import extreme_variables
from polyrelax.run.context import Context
from polyrelax.run.refinement import Refiner
from polyrelax.run.route import Goal, Route, Steps

# Below the first size, elimination needs no compiled code, and is as quick.
_FEWEST, _MOST_VARIABLES, _MOST_FOR_HULL = 16, 40, 26
_ROUNDS = 200
# No multiplier exceeds this many times the ratio of the objective's size to its row's.
_STEEPEST = 100.0


def _is_two_valued(context: Context) -> bool:
    numeric = context.numeric
    domains = domains_of(numeric, extreme_variables(context.model.problem))
    return bool(domains) and all(
        len(own) <= 2 and (own[0], own[-1]) == ends
        for own, ends in zip(domains, zip(*numeric.box, strict=True), strict=True)
    )


def _enumeration(context: Context) -> Steps:
    if not _is_two_valued(context):
        return
    yield 0.02 + (work := sweep_work(context.numeric))
    corners = Corners(context.numeric)
    leaves = Leaves(context, float(corners.errors[0]))
    with context.undisturbed(
        work * context.numeric.row_count if leaves.error < context.findings.tolerance else math.inf
    ):
        for leaf in corners.leaves(lambda: leaves.level, context.deadline):
            leaves.take(*leaf)
    if not context.deadline.expired:
        leaves.prove("enumeration")


def _lowest_corner(context: Context, corners: Corners, weights: Floats) -> tuple[Floats, float]:
    found = [(context.numeric.box.lower, math.inf)]
    for corner in corners.leaves(lambda: found[0][1], context.deadline, weights):
        found[0] = corner
    return found[0]


def _hull(context: Context) -> Steps:
    """Column generation: an LP mixes the corners met so far, and its multipliers price all the others."""
    numeric, sides = context.numeric, context.numeric.sides
    if _is_two_valued(context):
        return
    yield 0.01 + sweep_work(numeric)
    corners, count, met = Corners(numeric), numeric.row_count - 1, list[Floats]()
    weights, values = np.eye(1, count + 1).ravel(), list[Floats]()
    prices = _STEEPEST * corners.errors[0] / np.maximum(corners.errors[1:], 1e-300)
    for _ in range(_ROUNDS):
        corner, least = _lowest_corner(context, corners, weights)
        if context.deadline.expired or not math.isfinite(least):
            return
        paid = weights[1:] * np.where(weights > 0, sides.upper, np.where(weights < 0, sides.lower, 0.0))[1:]
        error = (1 + context.model.terms / numeric.size) * (
            np.abs(weights) @ corners.errors + EPSILON * np.abs(paid).sum()
        )
        context.prove(Bound(least - paid.sum() - error), "the convex hull of all monomials")
        context.offer(corner)
        if context.findings.is_settled or any((corner == old).all() for old in met):
            return
        met.append(corner)
        values.append(numeric.values(corner))
        columns, misses = np.array(values).T, np.eye(count + 1, count)
        matrix = sparse.csr_array(np.hstack([np.vstack([columns[1:], np.ones(len(met))]), misses, -misses]))
        answer = LinearSolver(
            matrix,
            sides.take(slice(1, None)).join(Box(np.ones(1), np.ones(1))),
            Box(np.zeros(matrix.shape[1]), np.full(matrix.shape[1], 1e9)),
            np.concatenate([columns[0], prices, prices]),
        ).solve(context.deadline)
        if answer.primal is None or answer.dual is None:
            return
        weights[1:] = np.clip(
            -answer.dual[:count],
            *(
                np.where(np.isinf(end), 0.0, far)[1:]
                for end, far in zip(sides, (-np.inf, np.inf), strict=True)
            ),
        )
        if len(met) % 8 == 0:
            Refiner(context).polish(answer.primal[: len(met)] @ np.array(met))
        yield 0.0


def _suits(context: Context, fewest: int, most: int) -> bool:
    return (
        tables.suits(context) and fewest <= context.numeric.size <= most and is_multilinear(context.numeric)
    )


ROUTES = (
    Route(
        name="enumeration",
        method="global",
        goal=Goal.BOUND,
        steps=_enumeration,
        suits=lambda context: _suits(context, _FEWEST, _MOST_VARIABLES),
        weight=lambda context: 10.0 if context.model.degree > 2 else 1.0,
    ),
    Route(
        name="hull of corners",
        method="global",
        goal=Goal.BOUND,
        steps=_hull,
        suits=lambda context: (
            _suits(context, 3, _MOST_FOR_HULL) and context.model.degree > 2 and context.numeric.row_count > 1
        ),
        weight=10.0,
    ),
)
