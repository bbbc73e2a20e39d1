"""Proves a problem unbounded by a feasible ray or curve, checked in exact arithmetic."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import islice, product

import numpy as np
import scipy
from scipy import sparse

from polyrelax.local.repair import repaired
from polyrelax.model import costs
from polyrelax.model.arrays import Floats
from polyrelax.model.check import FEASIBILITY_TOLERANCE
from polyrelax.model.deadline import Deadline
from polyrelax.model.newton import is_beside_feasible
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Monomial, Number, Polynomial, exact, tracked
from polyrelax.model.precision import may_be_zero
from polyrelax.model.problem import Constraint, Kind, Problem

# Each variable as a polynomial in one parameter t, which runs through the large whole numbers.
Curve = list[Polynomial]

_MOST_TERM_EVALUATIONS = 150_000
_MOST_CURVES = 300
_HIGHEST_POWER = 4
_FEW_VARIABLES, _SHOWN_VARIABLES = 3, 6
_LARGEST_HESSIAN = 300


def composed(polynomial: Polynomial, curve: Curve) -> Polynomial:
    terms: list[tuple[Monomial, Number]] = []
    for monomial, coefficient in polynomial.terms.items():
        term = Polynomial.constant(tracked(coefficient))
        for variable in monomial:
            term *= curve[variable]
        terms += term.terms.items()
    return Polynomial.from_terms(terms)


def _limit(value: Polynomial) -> Number:
    if not value.degree:
        return value.constant_term
    return math.inf if value.terms[(0,) * value.degree] > 0 else -math.inf


def _shortfall(row: Constraint, value: Polynomial) -> Polynomial | None:
    """What the value of a row's body along a curve lacks, or None if the row holds for all large t."""
    limit = _limit(value)
    if row.lower <= limit <= row.upper:
        return None
    return Polynomial.constant(exact(row.lower if limit < row.lower else row.upper)) - value


def _is_noise(value: Polynomial) -> bool:
    """Whether its growth is only what is left of rounded numbers that should cancel."""
    return value.degree > 0 and may_be_zero(value.terms[(0,) * value.degree])


def falls_without_limit(problem: Problem, curve: Curve) -> bool:
    """Whether the curve is feasible for all large whole t, while the minimized objective goes to -inf.

    Variables that no chain of rows ties to a moving one need only lie beside values that are proved feasible.
    """
    if _limit(objective := composed(problem.objective, curve)) != -math.inf or _is_noise(objective):
        return False
    for variable, value in zip(problem.variables, curve, strict=True):
        is_whole = all(exact(c).denominator == 1 for c in value.terms.values())
        if not variable.lower <= _limit(value) <= variable.upper or (variable.is_discrete and not is_whole):
            return False
        if variable.kind is Kind.SPIN and not value.terms:
            return False
    moving = {index for index, value in enumerate(curve) if value.degree}
    touched = {v for p in problem.polynomials() for m in p.terms if not moving.isdisjoint(m) for v in m}
    missed: set[int] = set()
    for row in problem.constraints:
        if _is_noise(value := composed(row.body, curve)):
            return False
        if (lack := _shortfall(row, value)) is not None:
            if lack.degree or abs(float(lack.constant_term)) > FEASIBILITY_TOLERANCE or not row.body:
                return False
            missed |= row.body.variables()
    count = 0
    while count < (count := len(missed)) and missed.isdisjoint(touched):
        missed.update(*(own for row in problem.constraints if (own := row.body.variables()) & missed))
    if not missed.isdisjoint(touched):
        return False
    rest = tuple(row for row in problem.constraints if not missed.isdisjoint(row.body.variables()))
    values = [exact(value.constant_term) for value in curve]
    return not rest or is_beside_feasible(replace(problem, objective=Polynomial(), constraints=rest), values)


def _repaired(problem: Problem, curve: Curve) -> Curve:
    """Makes violated rows hold by solving each for a real variable that is linear in it."""
    curve = list(curve)
    spent: set[int] = set()
    for row in sorted(problem.constraints, key=lambda row: row.body.degree):
        if (lack := _shortfall(row, composed(row.body, curve))) is None:
            continue
        curved = {variable for monomial in row.body.terms if len(monomial) > 1 for variable in monomial}
        for index in sorted(row.body.variables() - curved - spent):
            variable = problem.variables[index]
            solved = curve[index] + lack.scaled(1 / Fraction(row.body.terms[index,]))
            if not variable.is_discrete and variable.lower <= _limit(solved) <= variable.upper:
                curve[index] = solved
                spent |= row.body.variables() if row.is_equality else {index}
                break
    return curve


def _short(value: float, denominator: int) -> Fraction:
    return Fraction(value).limit_denominator(denominator)


def _plain(value: float) -> Fraction:
    """A short fraction, if the value is one but for rounding."""
    short = _short(value, 1000)
    return short if abs(short - value) < 1e-8 else Fraction(value)


def _ray(problem: Problem, base: Floats, direction: Floats, exponents: Iterable[int], digits: int) -> Curve:
    slopes = [_short(value, digits) for value in direction.tolist()]
    stretch = math.lcm(
        *(s.denominator for s, v in zip(slopes, problem.variables, strict=True) if v.is_discrete)
    )
    return [
        Polynomial({(): exact(min(max(_plain(x), v.lower), v.upper)), (0,) * k: slope * stretch**k})
        for v, x, slope, k in zip(problem.variables, base.tolist(), slopes, exponents, strict=True)
    ]


def _linear_direction(numeric: NumericProblem, base: Floats) -> Floats | None:
    """A descent direction along which the linearized constraints hold for ever."""
    if numeric.size * numeric.row_count > 1e6:
        return None
    jacobian, (lower, upper) = numeric.jacobian(base), numeric.sides
    rows = np.vstack([jacobian[np.isfinite(upper)], -jacobian[np.isfinite(lower)]])
    reach = np.column_stack([-1.0 * np.isinf(numeric.box.lower), 1.0 * np.isinf(numeric.box.upper)])
    if not np.isfinite(jacobian).all():
        return None
    answer = scipy.optimize.linprog(jacobian[0], rows, np.zeros(len(rows)), bounds=reach.tolist())
    return np.array(answer.x) if answer.fun is not None and answer.fun < 0 else None


def _bending_directions(numeric: NumericProblem, base: Floats) -> list[Floats]:
    """Where the objective curves up least among the free variables; rounding may hide that it curves down."""
    free = np.flatnonzero(np.isinf(numeric.box.lower) & np.isinf(numeric.box.upper))
    if not 1 < len(free) <= _LARGEST_HESSIAN:
        return []
    entries = numeric.hessian_entries(base, 1.0 * (np.arange(numeric.row_count) == 0))
    hessian = sparse.csr_array((entries, numeric.hessian_pattern), shape=(numeric.size,) * 2)[free][:, free]
    if not np.isfinite(entries).all():
        return []
    direction, vector = np.zeros(numeric.size), np.linalg.eigh(hessian.toarray())[1][:, 0]
    direction[free] = vector / np.abs(vector).max()
    return [direction, -direction]


def _candidates(
    numeric: NumericProblem, points: list[Floats], generator: np.random.Generator
) -> Iterator[Curve]:
    problem, box, size = numeric.problem, numeric.box, numeric.size
    straight = [1] * size
    origin = numeric.nearest_allowed(np.zeros(size))

    def allowed(direction: Floats) -> Floats:
        return np.where(np.isinf(np.where(direction > 0, box.upper, box.lower)), direction, 0.0)

    bases = []
    for point in points:
        # A local search that ran away shows the direction, and by its sizes the powers of a curve.
        far = np.abs(allowed(point)) > 1e3
        bases.append(base := np.where(far, origin, point))
        if far.any():
            largest, logs = np.abs(point[far]).max(), np.log(np.where(far, np.abs(point), np.inf))
            for digits in (12, 1000, 10**9):
                yield _ray(problem, base, np.where(far, point / largest, 0.0), straight, digits)
            powers = np.where(far, np.clip(np.rint(logs / logs.min()), 1, _HIGHEST_POWER), 1).astype(int)
            slopes = np.where(far, point / np.exp(logs.min() * powers), 0.0)
            yield _ray(problem, base, slopes, powers.tolist(), 12)
    bases = [*bases[:2], origin, numeric.nearest_allowed(np.ones(size))]
    if numeric.row_count > 1 and np.isfinite(box.width).any():
        # An irrational point can be proved only where its variables have room to move.
        middle = numeric.nearest_allowed(np.where(np.isfinite(box.width), box.flat_point(), bases[0]))
        bases.append(repaired(numeric, middle, box, Deadline())[0])
    for bend in _bending_directions(numeric, bases[0]):
        yield from (_ray(problem, bases[0], bend, straight, digits) for digits in (1000, 10**15))
    for point in points[:1]:
        # Whole numbers that meet an equation are hard to come by, so a far point is kept as it is.
        for direction in (np.sign(point), _linear_direction(numeric, point)):
            if direction is not None:
                yield _ray(problem, point, allowed(direction), straight, 1000)
    for base in bases:
        if (direction := _linear_direction(numeric, base)) is not None:
            yield _ray(problem, base, direction, straight, 10**6)
    for index in np.flatnonzero(np.isinf(box.width))[:20]:
        for sign in (-1.0, 1.0):
            direction = allowed(sign * (np.arange(size) == index))
            yield from (_ray(problem, base, direction, straight, 1) for base in bases if direction.any())
    for signs in product((1.0, -1.0), repeat=size) if size <= _FEW_VARIABLES else ():
        for orders in product((1, 2), repeat=size):
            yield _ray(problem, origin, allowed(np.array(signs)), orders, 1)
    while True:
        direction = allowed(generator.integers(-2, 3, size).astype(float))
        exponents = generator.integers(1, generator.integers(2, _HIGHEST_POWER), size).tolist()
        yield _ray(problem, bases[generator.integers(len(bases))], direction, exponents, 1)


def find_falling_curve(
    numeric: NumericProblem, points: list[Floats], generator: np.random.Generator, deadline: Deadline
) -> Curve | None:
    """Tries curves through and along the given points of a minimization."""
    problem = numeric.problem
    count = min(_MOST_CURVES, 4 + _MOST_TERM_EVALUATIONS // (10 * problem.term_count + 10 * numeric.size))
    for curve in islice(_candidates(numeric, points, generator), count):
        deadline.spend(2e-4 + 4 * costs.rewriting(problem.term_count + numeric.size))
        if deadline.expired:
            break
        if falls_without_limit(problem, curve):
            return curve
        if problem.constraints and falls_without_limit(problem, curve := _repaired(problem, curve)):
            return curve
    return None


def describe_curve(problem: Problem, curve: Curve) -> str:
    def text(value: Polynomial) -> str:
        terms = sorted(value.terms.items(), reverse=True)
        parts = [f"{float(c):.6g}" + ("*t" * bool(m)) + (f"^{len(m)}" * (len(m) > 1)) for m, c in terms]
        return " + ".join(parts).replace("+ -", "- ") or "0"

    order = sorted(range(len(curve)), key=lambda index: not curve[index].degree)
    shown = [f"{problem.names[index]} = {text(curve[index])}" for index in sorted(order[:_SHOWN_VARIABLES])]
    return ", ".join(shown) + (", ..." if len(curve) > _SHOWN_VARIABLES else "")
