"""Frees some discrete variables around the best point or the relaxed one, and solves that MILP."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from polyrelax.local.discrete import fixing
from polyrelax.methods.linear.milp.program import has_rows_and_suits
from polyrelax.methods.linear.root import milp_of, set_up_cost
from polyrelax.model.arrays import Floats, Indices
from polyrelax.model.intervals import Box
from polyrelax.run.context import Context
from polyrelax.run.route import WAIT, Goal, Route, Steps

_WORK = 0.15
# The share of the discrete variables that is freed at first. It grows when an MILP ends, and shrinks if not.
_FIRST_SHARE = 0.25
_ADAPTATION = 1.25
# How far the factors of nonconvex products may move, as shares of their ranges. Short envelopes are tight.
_RADII = (0.02, 0.1, 0.3, 1.0)


def _connected(context: Context, incidence: sparse.csr_array) -> Floats:
    """Scores that fall with the distance from a few random variables, where short rows count as near."""
    numeric, generator = context.numeric, context.generator
    heat = np.zeros(numeric.size)
    heat[generator.choice(np.flatnonzero(numeric.discrete), generator.integers(1, 4))] = 1.0
    weights = generator.exponential(size=incidence.shape[0]) ** 2 / np.maximum(np.diff(incidence.indptr), 1)
    for _ in range(6):
        heat = heat + 0.5 * (incidence.T @ (weights * (incidence @ heat))) / (1e-9 + incidence.T @ weights)
    return np.asarray(heat * generator.uniform(0.7, 1, numeric.size) + 1e-30 * generator.random(numeric.size))


def _by_rows(context: Context, incidence: sparse.csr_array) -> Floats:
    """Scores that free all the discrete variables of a short row together, as a choice among them needs."""
    counts = incidence @ (1.0 * context.numeric.discrete)
    draws = np.where(counts > 1, context.generator.random(len(counts)) ** np.maximum(counts, 1), 0.0)
    return np.asarray(
        incidence.multiply(draws[:, None]).max(axis=0).toarray()
        + 1e-9 * context.generator.random(incidence.shape[1])
    )


def _near(box: Box, variables: Indices, centre: Floats, radius: float) -> Box:
    box, reach = box.copy(), radius * np.minimum(box.width, 10 * (1 + np.abs(centre)))[variables]
    box.lower[variables] = np.maximum(box.lower[variables], centre[variables] - reach)
    box.upper[variables] = np.minimum(box.upper[variables], centre[variables] + reach)
    return box


def _steps(context: Context) -> Steps:
    yield set_up_cost(context)
    milp, numeric, generator = (yield from milp_of(context)), context.numeric, context.generator
    discrete, work = np.flatnonzero(numeric.discrete), _WORK + set_up_cost(context)
    if (relaxed := milp.relaxed) is not None:
        yield 0.0
        box = milp.near_box()
        box.lower[discrete] = np.floor(relaxed[discrete] + 1e-6)
        box.upper[discrete] = np.ceil(relaxed[discrete] - 1e-6)
        milp.search(box, 2 * work)
    pattern = numeric.jacobian_pattern
    incidence = sparse.csr_array((np.ones(len(pattern.rows)), pattern), (numeric.row_count, numeric.size))[1:]
    products = milp.outer.nonconvex
    monomials = context.model.quadratization.lifted_monomials[1:]
    ends = np.union1d(milp.outer.first[products], milp.outer.second[products]).tolist()
    factors = np.setdiff1d(np.array([v for end in ends for v in monomials[end]], np.int64), discrete)
    shares = np.full(3, _FIRST_SHARE)
    while True:
        while (best := context.incumbent()) is None:
            yield WAIT
        kind = int(generator.integers(3))
        if kind == 0:
            scores = _connected(context, incidence)
        elif kind == 1 or relaxed is None:
            scores = _by_rows(context, incidence)
        else:
            scores = (np.minimum(np.abs(best - relaxed), 1.0) + 0.3) * generator.random(numeric.size)
        held = discrete[np.argsort(-scores[discrete])[max(round(shares[kind] * len(discrete)), 4) :]]
        box = fixing(milp.near_box(), held, best)
        box = _near(box, factors, numeric.box.clip(best), generator.choice(_RADII))
        answer = milp.search(box, work)
        shares[kind] = min(shares[kind] * _ADAPTATION ** (1 if answer.is_finished else -1.5), 1.0)
        work *= 1.02
        yield 0.0


ROUTE = Route(
    name="neighbourhoods",
    method="milp",
    goal=Goal.POINTS,
    steps=_steps,
    suits=lambda context: has_rows_and_suits(context) and bool(context.numeric.discrete.any()),
    weight=1.5,
    is_endless=True,
    runs_aside=True,
)
