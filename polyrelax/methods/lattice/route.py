"""Equations in whole numbers. Branching never ends on them where the variables have no bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polyrelax.conic.safe.bounds import Bound
from polyrelax.methods.lattice.equations import (
    Lattice,
    fails_by_divisors,
    fits,
    solutions_of,
    whole_equations,
)
from polyrelax.model import costs
from polyrelax.model.arrays import Floats
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Polynomial, exact_end
from polyrelax.model.problem import Constraint, Kind, Problem, Variable
from polyrelax.run.context import Context
from polyrelax.run.curves import composed, falls_without_limit, find_falling_curve
from polyrelax.run.nested import solve_nested
from polyrelax.run.route import Goal, Route, Steps
from polyrelax.run.unbounded import may_be_unbounded, report_curve

# A variable with a wider range than this is better searched in the lattice's coordinates.
_WIDE = 200
_MOST_TERMS = 3000


def _in_coordinates(problem: Problem, lattice: Lattice, spent: set[int]) -> tuple[Problem, list[Polynomial]]:
    """The problem without the `spent` rows, and each of its old variables in the new ones."""
    tied = [monomial[0] for monomial in lattice.unknowns]
    kept = [index for index in range(len(problem.variables)) if index not in tied]
    images = {index: Polynomial.variable(at) for at, index in enumerate(kept)}
    for at, index in enumerate(tied):
        steps = (((len(kept) + k,), vector[at]) for k, vector in enumerate(lattice.basis))
        images[index] = Polynomial.from_terms([((), lattice.origin[at]), *steps])
    old = [images[index] for index in range(len(problem.variables))]
    ranges = (
        Constraint(Polynomial.variable(k), problem.variables[k].lower, problem.variables[k].upper)
        for k in tied
    )
    rows = [
        Constraint(composed(row.body, old), exact_end(row.lower), exact_end(row.upper))
        for row in (*(row for at, row in enumerate(problem.constraints) if at not in spent), *ranges)
        if row.lower > -math.inf or row.upper < math.inf
    ]
    fresh = [Variable(f"(step {k + 1})", kind=Kind.INTEGER) for k in range(len(lattice.basis))]
    variables = (*(problem.variables[index] for index in kept), *fresh) or (Variable("(none)", 0, 0),)
    objective = composed(problem.objective, old)
    return replace(problem, variables=variables, objective=objective, constraints=tuple(rows), start={}), old


def _restoring(old: list[Polynomial]) -> Callable[[Floats], Floats]:
    return lambda point: np.array([float(image.evaluate(point.tolist())) for image in old])


def _steps(context: Context) -> Steps:
    from polyrelax.methods import ROUTES

    yield (cost := costs.rewriting(context.model.terms))
    problem, width = context.model.problem, context.numeric.box.width
    equations = whole_equations(problem)
    context.deadline.spend(cost)
    if any(fails_by_divisors(problem, equation) for equation in equations.values()):
        return context.prove(Bound(math.inf), "the common divisor of an equation in whole numbers")
    wide = {at: own for at, own in equations.items() if any(width[v] > _WIDE for m in own[0] for v in m)}
    if fits(list(wide.values())) and solutions_of(list(wide.values())) is None:
        return context.prove(Bound(math.inf), "its equations in whole numbers")
    is_integer = [variable.kind is not Kind.SPIN for variable in problem.variables]
    linear = {at: own for at, own in wide.items() if all(len(m) == 1 and is_integer[m[0]] for m in own[0])}
    if not fits(list(linear.values())) or (lattice := solutions_of(list(linear.values()))) is None:
        return
    tied = {monomial[0] for monomial in lattice.unknowns}
    growth = (
        (1 + len(lattice.basis)) ** sum(v in tied for v in m) for p in problem.polynomials() for m in p.terms
    )
    if sum(growth) > _MOST_TERMS or max(abs(k) for v in (lattice.origin, *lattice.basis) for k in v) > 2**50:
        return
    yield 0.01
    reduced, old = _in_coordinates(problem, lattice, set(linear))
    if may_be_unbounded(context.findings):
        curve = find_falling_curve(
            NumericProblem(reduced), [], context.generator, context.deadline.after(0.05)
        )
        if curve and falls_without_limit(problem, curve := [composed(image, curve) for image in old]):
            return report_curve(context, problem, curve)
    yield from solve_nested(
        context, reduced, ROUTES, "a search in the lattice of its equations", _restoring(old)
    )


def _suits(context: Context) -> bool:
    numeric, (lower, upper) = context.numeric, context.numeric.sides
    return (
        bool((lower == upper)[numeric.term_row[numeric.discrete_terms]].any())
        and not context.settings.checkpoint
    )


ROUTE = Route(
    name="lattice",
    method="global",
    goal=Goal.BOUND,
    steps=_steps,
    suits=_suits,
    used_by=("auto", "global"),
    weight=2.0,
    is_as_written=True,
    is_nesting=True,
)
