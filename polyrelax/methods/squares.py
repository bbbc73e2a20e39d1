"""Writes an expanded least-squares quartic as f = c + sum w_k r_k^2 again, with w > 0, which proves f >= c.

No solver has the digits to prove a long one zero. A term w x^4 can only come from the square of x^2 + r. The
terms that x^2 divides give r, but for its constant, which makes the square vanish at the best point. All
arithmetic is exact, so a wrong guess is harmless.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from fractions import Fraction

from polyrelax.conic.safe.bounds import Bound
from polyrelax.model import costs
from polyrelax.model.polynomial import Monomial, Polynomial, exact, multiply, rounded_down
from polyrelax.run.context import Context
from polyrelax.run.route import WAIT, Goal, Route, Steps

_LONGEST_SQUARE = 40
_DENOMINATOR, _NEAR = 1000, 1e-4
_TRIES = 4


class _Rest:
    def __init__(self, polynomial: Polynomial) -> None:
        self.terms = {monomial: exact(c) for monomial, c in polynomial.terms.items()}
        self._holding: dict[int, set[Monomial]] = {}
        for monomial in self.terms:
            self._note(monomial)

    def _note(self, monomial: Monomial) -> None:
        for variable in monomial:
            self._holding.setdefault(variable, set()).add(monomial)

    def holding(self, variable: int) -> list[Monomial]:
        return [monomial for monomial in self._holding.get(variable, ()) if monomial in self.terms]

    def take_square(self, weight: int | Fraction, root: dict[Monomial, int | Fraction]) -> None:
        pairs, terms = list(root.items()), self.terms
        for at, (first, a) in enumerate(pairs):
            scale = weight * a
            for second, b in pairs[at:]:
                monomial, part = multiply(first, second), _plain(scale * b)
                if monomial not in terms:
                    self._note(monomial)
                if left := terms.pop(monomial, 0) - (part if second is first else 2 * part):
                    terms[monomial] = left


def _plain(number: int | Fraction) -> int | Fraction:
    """Whole numbers are far faster as such."""
    return number.numerator if number.denominator == 1 else number


def least_value_by_squares(polynomial: Polynomial, point: Sequence[float]) -> int | Fraction | None:
    """The constant that is left of it after squares with positive weights, or None if more is left."""
    rest = _Rest(polynomial)
    for variable in sorted(polynomial.variables()):
        if not (weight := rest.terms.get((variable,) * 4, 0)):
            continue
        root: dict[Monomial, int | Fraction] = {(variable, variable): 1}
        for monomial in rest.holding(variable):
            if monomial.count(variable) in (2, 3) and len(monomial) > 2:
                at = monomial.index(variable)
                root[monomial[:at] + monomial[at + 2 :]] = _plain(Fraction(rest.terms[monomial], 2 * weight))
        # The square of a term x y of r is divisible by x^2 as well.
        for monomial in [m for m in root if m.count(variable) == 1]:
            for other in [m for m in root if m.count(variable) == 1 and len(m) + len(monomial) > 2]:
                share = multiply(
                    *(m[: m.index(variable)] + m[m.index(variable) + 1 :] for m in (monomial, other))
                )
                root[share] = root.get(share, 0) - Fraction(root[monomial] * root[other], 2)
        value = float(Polynomial({m: float(c) for m, c in root.items()}).evaluate(point))
        root[()] = _plain(
            Fraction(-value).limit_denominator(_DENOMINATOR)
            if abs(value - round(value)) > _NEAR
            else Fraction(-round(value))
        )
        if weight < 0 or len(root) > _LONGEST_SQUARE:
            return None
        rest.take_square(weight, {monomial: c for monomial, c in root.items() if c})
    if any(len(monomial) > 2 for monomial in rest.terms):
        return None
    # What is left is a quadratic, in which Lagrange's reduction needs no guess.
    heapq.heapify(
        queue := [(len(rest.holding(v)), v) for v in {v for monomial in rest.terms for v in monomial}]
    )
    while queue:
        if held := rest.holding(variable := heapq.heappop(queue)[1]):
            weight = rest.terms.get((variable, variable), 0)
            if weight <= 0 or len(held) > _LONGEST_SQUARE or weight.denominator.bit_length() > 4096:
                return None
            root = {
                tuple(v for v in m if v != variable): Fraction(rest.terms[m], 2 * weight)
                for m in held
                if m.count(variable) == 1
            }
            rest.take_square(weight, root | {(variable,): 1})
    return rest.terms.get((), 0)


def _steps(context: Context) -> Steps:
    findings, tried, cost = context.findings, None, 3 * costs.rewriting(context.model.terms)
    for _ in range(_TRIES):
        while findings.best is None or (
            tried is not None and findings.value > tried - max(0.5 * abs(tried), findings.tolerance)
        ):
            yield WAIT
        yield cost
        assert findings.best is not None
        tried = findings.value
        level = least_value_by_squares(context.model.problem.objective, findings.best.point.tolist())
        context.deadline.spend(cost)
        if level is not None:
            return context.prove(Bound(rounded_down(level)), "writing the objective as squares")


def _suits(context: Context) -> bool:
    objective = context.model.problem.objective
    is_quartic = objective.degree == 4 and any(
        monomial[:1] * 4 == monomial for monomial in objective.terms if monomial
    )
    return context.settings.leaves_relaxation_open and is_quartic and not context.numeric.discrete.all()


ROUTES = (
    Route(
        name="squares",
        method="presolve",
        goal=Goal.BOUND,
        steps=_steps,
        suits=_suits,
        weight=20.0,
        is_as_written=True,
    ),
)
