"""Changes of variables x = shift + scale * t that bring a problem near unit size.

They are carried out in exact arithmetic, because a shift makes large coefficients cancel.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from polyrelax.model.arrays import Floats, expand_ranges
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Monomial, Number, Polynomial, exact, powers
from polyrelax.model.problem import Constraint, Problem
from polyrelax.presolve.reformulation import Reformulation

# A shift is given up if it multiplies the number of terms by more than this.
_TERM_GROWTH = 20
# Bounds this much wider than the coefficients suggest only stand in for infinity.
_LOOSE_BOX = 2.0**12


@dataclass(frozen=True)
class Frame:
    shift: Floats
    scale: Floats


def _expanded(
    monomial: Monomial, coefficient: Number, shift: Sequence[Number], scale: Sequence[Number]
) -> Iterator[tuple[Monomial, Number]]:
    terms: list[tuple[Monomial, Number]] = [((), coefficient)]
    for variable, exponent in powers(monomial):
        a, b = shift[variable], scale[variable]
        kept = range(exponent + 1) if a else (exponent,)
        factors = [((variable,) * k, math.comb(exponent, k) * a ** (exponent - k) * b**k) for k in kept]
        terms = [(m + n, c if d == 1 else c * d) for m, c in terms for n, d in factors]
    return iter(terms)


def _rational(value: float) -> int | Fraction:
    return int(value) if value.is_integer() else Fraction(value)


def _normalized(constraint: Constraint) -> Constraint:
    """Divides a row by a power of two, which rounds nothing."""
    largest = max((abs(float(c)) for c in constraint.body.terms.values()), default=1.0)
    if 1 / 8 <= largest <= 8 or not largest:
        return constraint
    factor = _rational(2.0 ** -round(math.log2(largest)))
    return Constraint(
        constraint.body.scaled(factor), constraint.lower * factor, constraint.upper * factor, constraint.name
    )


def reframe(problem: Problem, frame: Frame) -> Reformulation:
    """The problem in t, with rows of unit size. Discrete variables may only be shifted, by whole numbers."""
    shift, scale = (list(map(_rational, part.tolist())) for part in (frame.shift, frame.scale))
    moved = set(np.flatnonzero((frame.shift != 0) | (frame.scale != 1)).tolist())

    def substituted(polynomial: Polynomial) -> Polynomial:
        if not moved or moved.isdisjoint(polynomial.variables()):
            return polynomial
        return Polynomial.from_terms(
            term for m, c in polynomial.terms.items() for term in _expanded(m, exact(c), shift, scale)
        )

    def kept(end: Number) -> Number:
        return end if math.isinf(end) else exact(end)

    def mapped(end: Number, index: int) -> Number:
        return end if math.isinf(end) else Fraction(exact(end) - shift[index]) / scale[index]

    variables = tuple(
        replace(old, lower=mapped(old.lower, index), upper=mapped(old.upper, index))
        if index in moved
        else old
        for index, old in enumerate(problem.variables)
    )
    constraints = tuple(
        _normalized(Constraint(substituted(old.body), kept(old.lower), kept(old.upper), old.name))
        for old in problem.constraints
    )
    return Reformulation(
        replace(
            problem,
            variables=variables,
            objective=substituted(problem.objective),
            constraints=constraints,
            start={},
        ),
        lambda point: frame.shift + frame.scale * point,
        lambda point: (point - frame.shift) / frame.scale,
    )


def affordable(numeric: NumericProblem, shift: Floats) -> bool:
    table = numeric.monomials
    growth = np.log2(np.where(shift[table.variable] != 0, table.exponent + 1, 1))
    terms = np.exp2(np.minimum(np.bincount(table.owner, growth, len(table)), 100))[numeric.term_monomial]
    return bool(terms.sum() <= _TERM_GROWTH * len(terms) + 20_000)


def power_of_two(size: Floats) -> Floats:
    return np.asarray(np.exp2(np.clip(np.rint(np.log2(np.maximum(size, 1e-300))), -60, 60)))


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
    exponents = sparse.csr_array(
        (table.exponent[slot], (term, table.variable[slot])), shape=(len(rows), size)
    )
    levels = sparse.csr_array(
        (-np.ones(len(rows)), (np.arange(len(rows)), rows)), shape=(len(rows), numeric.row_count)
    )
    system = sparse.block_array([[exponents, levels], [sparse.diags_array(trust), None]], format="csr")
    wanted = np.concatenate([-logs, trust * np.log2(prior)])
    weights = np.ones(len(wanted))
    for _ in range(3):
        solution = lsqr(sparse.diags_array(weights) @ system, weights * wanted, atol=1e-8, btol=1e-8)[0]
        # A term far below the rest of its row says nothing about sizes.
        weights[: len(rows)] = 1 / (1 + np.minimum((system @ solution - wanted)[: len(rows)], 0) ** 2 / 16)
    return np.exp2(np.clip(solution[:size], -60, 60))


def _sizes(numeric: NumericProblem) -> Floats:
    magnitude = numeric.box.magnitude
    plain = np.isfinite(magnitude) & (magnitude > 0)
    sizes = np.where(plain, magnitude, 1.0)
    settled = (plain & (magnitude <= 2**7)) | (magnitude == 0)
    if settled.all():
        return sizes
    balanced = balancing_scales(numeric, np.where(settled, sizes, 1.0), np.where(settled, 1.0, 0.02))
    usable = settled | (plain & (magnitude <= _LOOSE_BOX * balanced))
    return np.where(usable, sizes, balanced)


def scale_problem(numeric: NumericProblem, centre: Floats | None = None) -> Reformulation:
    """Moves the origin into a box that lies far from it, or to `centre`, and scales by powers of two."""
    lower, upper = numeric.box
    nearest = numeric.box.clip(np.zeros(numeric.size))
    movable = ~np.array([variable.is_two_valued for variable in numeric.problem.variables], bool)
    far = np.abs(nearest) > np.where(np.isfinite(upper - lower), 2 * (upper - lower), 16.0)
    shift = np.where(far, nearest, 0.0) if centre is None else centre
    shift = np.where(movable, np.where(numeric.discrete, np.rint(shift), shift), 0.0)
    steps = Reformulation(numeric.problem)
    if shift.any() and affordable(numeric, shift):
        steps = reframe(numeric.problem, Frame(shift, np.ones(numeric.size)))
        numeric = NumericProblem(steps.problem)
    scale = power_of_two(_sizes(numeric))
    scale[numeric.discrete | ((scale >= 1 / 2) & (scale <= 4))] = 1.0
    return steps.then(reframe(steps.problem, Frame(np.zeros(numeric.size), scale)))
