"""Moves a point off the boundary of a comparison, to the side that the polynomial form chose for it.

The form holds both sides closed. So it may take the else-branch of x <= 4 at x = 4, which is no point of the
model, but a limit of points.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import reduce
from operator import mul

import numpy as np
from scipy import sparse

from polyrelax.model.algebraic.form import polynomial_form
from polyrelax.model.algebraic.statement import Algebraic, Operator
from polyrelax.model.arrays import EPSILON, Floats
from polyrelax.model.caching import cached_property
from polyrelax.model.check import shortfalls
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Constraint, Problem
from polyrelax.model.written import Renumbering

# As shares of a comparison's size: where tolerances blur its sides, and how far inside a point is put.
_NEAR, _MARGIN = 1e-5, 1e-8
_NEWTON_STEPS = 3


class Branches:
    """`numeric` has the rows as stated. A step is the operation [p >= 0]."""

    def __init__(self, algebraic: Algebraic, numeric: NumericProblem) -> None:
        self._algebraic, self._numeric, own = algebraic, numeric, algebraic.own
        self._box = numeric.box.take(slice(own))
        self._place = {number: place for place, number in enumerate(algebraic.kept, own)}
        moving = set(np.flatnonzero(~numeric.discrete[:own] & (self._box.width > 0)).tolist())
        reach = np.minimum(numeric.box.magnitude, 1.0).tolist()
        self._steps: dict[int, Polynomial] = {}
        # The least size of each step that depends on a continuous variable.
        self._floors: dict[int, float] = {}
        for number, (operator, operands, _) in enumerate(algebraic.statement.operations, own):
            moves = any(moving & operand.variables() for operand in operands)
            if operator is Operator.STEP:
                self._steps[number] = operands[0]
                if moves:
                    sizes = (
                        abs(float(c)) * math.prod(reach[v] for v in m) for m, c in operands[0].terms.items()
                    )
                    self._floors[number] = min(sum(sizes), 1.0) or 1.0
            elif moves:
                moving.add(number)

    def _near(self, values: list[float]) -> dict[int, tuple[float, float]]:
        """The steps that are close to their boundary, each with its operand's share of its size, and that."""
        near = {}
        for number, floor in self._floors.items():
            value, size = self._algebraic.operand(number, 0, values)
            if abs(value) <= _NEAR * (size := max(size, floor)):
                near[number] = value / size, size
        return near

    def leans_on_tolerance(self, values: Floats) -> bool:
        """x = 4 + 1e-9 meets the row x <= 4 within the tolerance, but no point of that row has x > 4."""
        listed, numeric = values.tolist(), self._numeric
        shares = [-share for number, (share, _) in self._near(listed).items() if not listed[number]]
        if not shares or min(shares) < _MARGIN / 10:
            return bool(shares)
        slopes = np.zeros(numeric.row_count)
        np.maximum.at(slopes, numeric.term_row, np.minimum(np.abs(numeric.term_coefficient), 1.0))
        sizes = abs(numeric.coefficients) @ np.abs(numeric.monomials.values(values))
        allowed = 1e-3 * min(shares) * slopes + 16 * EPSILON * sizes
        allowed[0] = np.inf
        return bool((np.abs(shortfalls(numeric, values, allowed)) > allowed).any())

    def settled(self, own: Floats, given: Floats) -> Floats:
        """The user's values, moved a hair to the sides that `given`, a point of the form, has chosen."""
        if not (near := self._near(self._algebraic.values(own.tolist()))):
            return own
        own = self._box.clip(own)
        values = self._algebraic.values(own.tolist())
        wanted = {k: float(given[self._place[k]] > 0.5) if k in self._place else values[k] for k in near}
        if self._takes(own, wanted) and all(self._is_clear(k, values, near[k][0]) for k in near):
            return own
        # The boundary may be all that the rows leave, as in a test for equality. It is then met exactly.
        for closed in (_MARGIN, 0.0):
            margins = {k: size * (closed if wanted[k] else _MARGIN) for k, (_, size) in near.items()}
            if (moved := self._moved(own, wanted, margins)) is not None:
                tidied = [] if closed else [self._box.clip(np.round(moved, places)) for places in (12, 9)]
                for candidate in (*tidied, moved):
                    if self._takes(candidate, wanted):
                        return candidate
        return own

    def _takes(self, own: Floats, wanted: Mapping[int, float]) -> bool:
        values = self._algebraic.values(own.tolist())
        return all(values[number] == side for number, side in wanted.items()) and not (
            self.leans_on_tolerance(np.array(values[: self._numeric.size]))
        )

    def _is_clear(self, number: int, values: list[float], share: float) -> bool:
        """Whether floating point, in any order, gives this step the same value."""
        operand = self._steps[number]
        if abs(share) >= _MARGIN / 10:
            return True
        if [(len(m), abs(c)) for m, c in operand.terms.items() if m] == [(1, 1)]:
            return True
        numbers = [*map(float, operand.terms.values()), *(values[v] for v in operand.variables())]
        return all((1024 * each).is_integer() for each in numbers)

    @cached_property
    def _plain(self) -> tuple[Algebraic, NumericProblem]:
        """The form in which each variable equals its operation, with a last row for each step's operand."""
        plain = polynomial_form(self._algebraic.statement, is_plain=True)
        assert plain.algebraic is not None
        own, kept = plain.algebraic.own, plain.algebraic.kept
        renumbering = Renumbering({number: index for index, number in enumerate(kept, own)}, own)
        rows = (Constraint(self._steps[number].renumbered(renumbering), 0) for number in self._floors)
        return plain.algebraic, NumericProblem(
            Problem(plain.variables, Polynomial(), (*plain.constraints, *rows))
        )

    def _moved(self, own: Floats, wanted: Mapping[int, float], margins: Mapping[int, float]) -> Floats | None:
        """By Newton steps of least length, which keep the rows. None if the rows leave no such point."""
        algebraic, numeric = self._plain
        lower, upper = numeric.sides.lower.copy(), numeric.sides.upper.copy()
        for row, number in enumerate(self._floors, numeric.row_count - len(self._floors)):
            side, lower[row], upper[row] = lower[row], -np.inf, np.inf
            if wanted.get(number):
                lower[row] = side + margins[number]
            elif number in wanted:
                upper[row] = side - margins[number]
        places = [*range(algebraic.own), *algebraic.kept]
        for _ in range(_NEWTON_STEPS):
            point = np.array(algebraic.values(own.tolist(), wanted))[places]
            if not np.isfinite(point).all():
                return None
            values = numeric.values(point)
            noise = 4 * EPSILON * (abs(numeric.coefficients) @ np.abs(numeric.monomials.values(point)))
            if (np.maximum(lower - values, values - upper) <= noise).all():
                break
            step = _shortest_step(numeric, point, lower - values - noise / 2, upper - values + noise / 2)
            if (
                step is None
                or (np.abs(step) > 100 * _NEAR * np.maximum(np.abs(point), 1.0))[: len(own)].any()
            ):
                return None
            own = self._box.clip(own + step[: len(own)])
        return own

    def follow(self, images: Mapping[int, Polynomial]) -> bool:
        """Whether each step has, far along a curve of the form, the value that the curve gives it."""
        for number, operand in self._steps.items():
            if number not in images:
                continue
            if not operand.variables() <= images.keys():
                return False
            terms = operand.exactly().terms.items()
            along = sum(
                (reduce(mul, (images[v] for v in m), Polynomial.constant(c)) for m, c in terms), Polynomial()
            )
            holds = not along or along.terms[max(along.terms, key=len)] > 0
            if images[number] != Polynomial.constant(int(holds)):
                return False
        return True


def _shortest_step(numeric: NumericProblem, point: Floats, lower: Floats, upper: Floats) -> Floats | None:
    """It changes each row by between `lower` and `upper` to first order, and no discrete variable."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    # In units of the largest miss, the solver's tolerance is small beside the margins.
    unit, jacobian = float(np.maximum(lower, -upper).max()), numeric.sparse_jacobian(point)
    room = np.maximum(np.concatenate([numeric.box.upper - point, point - numeric.box.lower]), 0.0) / unit
    found = milp(
        np.tile(1 / np.maximum(np.abs(point), 1.0), 2),
        constraints=LinearConstraint(sparse.hstack([jacobian, -jacobian]), lower / unit, upper / unit),
        bounds=Bounds(0.0, np.where(np.tile(numeric.discrete, 2), 0.0, room)),
    )
    return None if found.x is None else np.asarray(unit * (found.x[: len(point)] - found.x[len(point) :]))
