"""How a checkpoint knows its model, and how far one of an earlier format version can be trusted."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum

from polyrelax.model.errors import ModelError
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Number, is_infinite
from polyrelax.model.precision import error_of
from polyrelax.model.problem import Problem
from polyrelax.presolve.coefficients import tightened_coefficients
from polyrelax.presolve.elimination import leans_on_last_digits
from polyrelax.quadratize.quadratization import reduce_powers


class Match(Enum):
    WHOLE = "whole"
    # The model is the same, but the saved nodes may lack some of its points.
    POINT = "point"
    # The model was built in Python, where the saving release rounded in ways that cannot be repeated.
    UNKNOWN = "unknown"
    OTHER = "other"


def _numbers(problem: Problem) -> Iterator[Number]:
    yield from (end for variable in problem.variables for end in (variable.lower, variable.upper))
    yield from (end for row in problem.constraints for end in (row.lower, row.upper))
    yield from (c for polynomial in problem.polynomials() for _, c in sorted(polynomial.terms.items()))


def _shape(problem: Problem) -> str:
    kinds = [str(variable.kind) for variable in problem.variables]
    return repr((str(problem.sense), kinds, [sorted(p.terms) for p in problem.polynomials()]))


def fingerprint(problem: Problem) -> str:
    """A hash of the mathematics. Names, comments and the order of terms do not count."""
    numbers = [n if is_infinite(n) else n.as_integer_ratio() for n in _numbers(problem)]
    return hashlib.sha256(f"{_shape(problem)}{numbers}".encode()).hexdigest()


def _in_doubles(problem: Problem, version: int) -> str:
    """The fingerprint of versions 1 and 2."""
    digest = hashlib.sha256(str(problem.sense).encode())
    for variable in problem.variables:
        digest.update(
            repr((float(variable.lower) + 0.0, float(variable.upper) + 0.0, str(variable.kind))).encode()
        )
    for polynomial in problem.polynomials():
        digest.update(repr(sorted((m, float(c)) for m, c in polynomial.terms.items())).encode())
    digest.update(
        repr([(float(row.lower) + 0.0, float(row.upper) + 0.0) for row in problem.constraints]).encode()
    )
    if version > 1:
        # Whole numbers that share a double make different models.
        digest.update(repr([int(n) for n in _numbers(problem) if n != float(n) and n == int(n)]).encode())
    return digest.hexdigest()


def match(problem: Problem, saved: str, version: int) -> Match:
    if version > 2:
        return Match.WHOLE if saved == fingerprint(problem) else Match.OTHER
    for known in _readings(problem):
        if saved == _in_doubles(known, version):
            return Match.WHOLE if _is_close(known, problem) and not _could_lose_points(known) else Match.POINT
        if version == 1 and saved == _in_doubles(_capped(known), version):
            return Match.POINT
    has_decimals = any(error_of(float(number)) for number in _numbers(problem))
    return Match.UNKNOWN if has_decimals and problem.in_doubles is None else Match.OTHER


def _readings(problem: Problem) -> Iterator[Problem]:
    """The saving release rounded the numbers of most formats, unless it was told not to."""
    try:
        if problem.in_doubles is not None:
            yield problem.in_doubles()
    except ModelError:
        pass
    yield problem


def _is_close(first: Problem, second: Problem) -> bool:
    """An expanded power magnifies the rounding of its coefficients, so those must be the same."""
    has_factors = any(polynomial.written and polynomial.degree > 2 for polynomial in second.polynomials())
    pairs = zip(_numbers(first), _numbers(second), strict=True)
    return _shape(first) == _shape(second) and all(
        a == b if has_factors else math.isclose(a, b, rel_tol=1e-13) for a, b in pairs
    )


def _could_lose_points(problem: Problem) -> bool:
    """The presolve of those releases took some of what it derived from rounded numbers for exact."""
    problem = reduce_powers(problem.as_minimization())
    tightened = tightened_coefficients(NumericProblem(problem)).constraints
    return leans_on_last_digits(problem) or any(
        new is not old
        and old.is_rounded
        and all(problem.variables[v].is_discrete for v in old.body.variables())
        for old, new in zip(problem.constraints, tightened, strict=True)
    )


def _capped(problem: Problem) -> Problem:
    """The problem as version 1 knew it, when the GAMS reader gave integers an upper bound of its own."""
    caps = {index: remark.above for remark in problem.remarks for index in remark.variables}
    variables = (
        replace(old, upper=caps.get(index, old.upper)) for index, old in enumerate(problem.variables)
    )
    return replace(problem, variables=tuple(variables))
