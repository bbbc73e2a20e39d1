"""A proof that only names an order of elimination. The checker works out the tables itself."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from itertools import product
from typing import Any

from polyrelax.methods.tables.domains import domains_of
from polyrelax.methods.tables.orders import best_order
from polyrelax.model.limits import MAX_CERTIFICATE_ENTRIES, MAX_CERTIFICATE_TABLE
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Polynomial, exact
from polyrelax.model.problem import Problem, Variable
from polyrelax.presolve.dominance import extreme_variables

# What checking an entry of a table takes.
_SECONDS_PER_ENTRY = 5e-7


def _substituted(problem: Problem) -> tuple[Problem, list[dict[str, Any]], list[int]]:
    """Without the variables that only stand for a part of the objective, as GAMS writes one.

    Also the terms of a proof that take them out, and the places of the rows that are left.
    """
    objective, terms, left = problem.objective.exactly(), [], []
    uses = Counter(v for row in problem.constraints for v in row.body.variables())
    for place, row in enumerate(problem.constraints):
        curved = {v for p in (row.body, objective) for m in p.terms if len(m) > 1 for v in m}
        for v in sorted(row.body.variables() - curved):
            weight = Fraction(objective.terms.get((v,), 0)) / Fraction(row.body.terms[v,])
            side = row.lower if weight > 0 else row.upper
            if weight and uses[v] == 1 and not (problem.variables[v].is_discrete or math.isinf(side)):
                objective -= (row.body.exactly() - Polynomial.constant(exact(side))).scaled(weight)
                terms.append(
                    {"facts": [["above" if weight > 0 else "below", place]], "weight": str(abs(weight))}
                )
                break
        else:
            left.append(place)
    rest = replace(problem, objective=objective, constraints=tuple(problem.constraints[k] for k in left))
    return rest, terms, left


def proof_by_elimination(problem: Problem, seconds: float) -> list[dict[str, Any]] | None:
    """The tree for a minimization, or None if it is not discrete, or could not be checked in that time."""
    if len(problem.constraints) * len(problem.objective) > 5_000_000:
        return None
    rest, terms, rows = _substituted(problem)
    rest = replace(rest, objective=rest.reduce_polynomial(rest.objective))
    used = set[int]().union(*(polynomial.variables() for polynomial in rest.polynomials()))
    variables = tuple(v if k in used else Variable(v.name, 0, 0) for k, v in enumerate(rest.variables))
    rest = replace(rest, variables=variables)
    if not (domains := domains_of(NumericProblem(rest), extreme_variables(rest))):
        return None
    scopes = [*rest.objective.terms, *(row.body.variables() for row in rest.constraints)]
    if any(len(scope) > 64 for scope in scopes) or not (
        found := best_order(scopes, list(map(len, domains)), MAX_CERTIFICATE_TABLE)
    ):
        return None
    entries, order = found
    if entries > min(MAX_CERTIFICATE_ENTRIES / 2, seconds / _SECONDS_PER_ENTRY):
        return None
    # The variables that go last are in the widest tables. Splitting on them is enumeration.
    splits, count = list[int](), 1
    for variable in reversed(order):
        if (
            entries / count > 2 * MAX_CERTIFICATE_TABLE
            and rest.variables[variable].is_two_valued
            and len(domains[variable]) == 2
        ):
            splits, count = [*splits, variable], 2 * count
    tree: list[dict[str, Any]] = []
    for sides in product((0, 1), repeat=len(splits)):
        opened = splits[max((k + 1 for k, side in enumerate(sides) if side), default=0) :]
        tree += ({"split": variable, "at": 0} for variable in opened)
        tree.append({"terms": terms, "eliminate": [v for v in order if v in used], "rows": rows})
    return tree
