"""The parts of a certificate that must be exact when they are written, not only when they are checked."""

from __future__ import annotations

import json
import math
from fractions import Fraction
from typing import Any

from polyrelax.model.deadline import Deadline
from polyrelax.model.polynomial import Monomial
from polyrelax.proof.checker import document
from polyrelax.proof.checker.leaf import Leaf
from polyrelax.proof.checker.model import Model
from polyrelax.proof.checker.polynomials import Interval, Scaled
from polyrelax.proof.checker.tree import apply_step, declared_box, floor_of_power
from polyrelax.proof.terms import Proof

_PASSES = 8
# A step looks at every term of its row, so the steps of a long row cost its length squared.
_MOST_TERM_VISITS = 3_000_000


def as_read(content: Any) -> Any:
    """What the checker will see, with each decimal as an exact number."""
    return document.parse(json.dumps(content), "the certificate")


def bounding_steps(model: Model, deadline: Deadline) -> tuple[list[Any], list[Interval]]:
    """Steps that give variables the bounds they lack, each from one constraint; and the box after them."""
    box, steps, visits = declared_box(model.problem), list[Any](), 0
    for _ in range(_PASSES):
        count = len(steps)
        for which, row in enumerate(model.problem.constraints):
            for kind, end in (("above", row.lower), ("below", row.upper)):
                for power in [m for m in row.body.terms if m[0] == m[-1] and math.isfinite(end)]:
                    if all(isinstance(own, Fraction) for own in box[power[0]]):
                        continue
                    if deadline.expired or (visits := visits + len(row.body)) > _MOST_TERM_VISITS:
                        return steps, box
                    if (step := _step(model, model.side(kind, which), power, box)) is not None:
                        steps.append([[kind, which], list(power), *step])
                        apply_step(model, box, as_read(steps[-1]))
                        if box[power[0]][0] > box[power[0]][1]:
                            return steps, box
        if len(steps) == count:
            break
    return steps, box


def _step(model: Model, side: Scaled, power: Monomial, box: list[Interval]) -> tuple[str, float] | None:
    """A weight and a limit. What a smaller weight leaves of a square can make up for other terms."""
    coefficient = Fraction(side.terms[power], side.denominator)
    is_even, (lower, upper) = len(power) % 2 == 0, box[power[0]]
    is_lacking = isinstance(lower if coefficient > 0 else upper, float)
    if coefficient > 0 if is_even else not is_lacking:
        return None
    for weight in (coefficient / divisor for divisor in ((1, 2, 16) if len(power) == 2 else (1,))):
        least = floor_of_power(model, box, side, power, weight)
        if isinstance(least, float) or abs(ratio := least / weight) > 1e100:
            continue
        root = 0.0 if is_even and ratio < 0 else math.copysign(abs(float(ratio)) ** (1 / len(power)), ratio)
        for limit in (root, root - math.copysign(1e-12 * abs(root), weight)):
            if weight * Fraction(repr(limit)) ** len(power) <= least:
                return _quotient(weight), limit
    return None


def _quotient(value: Fraction) -> str:
    return f"{value.numerator}/{value.denominator}"


def absorb(model: Model, box: list[Interval], proof: Proof) -> None:
    """Cancels each term of the residual that has no bound, at the cost of the slack in two squares.

    r a b = |r|/2 (a +- b)^2 - |r|/2 (a^2 + b^2).
    """
    leaf = Leaf(model, box, as_read(proof.frame))
    residual = leaf.residual(as_read(proof.terms), not proof.is_empty)
    two_valued = {v for v, variable in enumerate(model.problem.variables) if variable.is_two_valued}
    halves = {
        tuple(sorted(a + b)): (a, b)
        for a in proof.basis
        for b in proof.basis
        if two_valued.isdisjoint(set(a) & set(b))
    }
    squares = {tuple(sorted(a + a)) for a in proof.basis}
    for monomial, coefficient in residual.terms.items():
        is_endless = isinstance(model.algebra.range_of(monomial, leaf.box)[coefficient < 0], float)
        if is_endless and monomial in halves and monomial not in squares:
            weight = Fraction(abs(coefficient), 2 * residual.denominator)
            proof.terms.append(
                {
                    "weight": _quotient(weight),
                    "basis": list(map(list, halves[monomial])),
                    "squares": [[1, 1 if coefficient > 0 else -1]],
                }
            )
