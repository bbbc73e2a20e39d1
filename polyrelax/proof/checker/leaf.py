"""The proof at one leaf: the objective, less terms that cannot be negative, is bounded on the leaf's box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from itertools import pairwise
from typing import Any

from polyrelax.model.errors import ModelError
from polyrelax.model.problem import Kind
from polyrelax.proof.checker import document
from polyrelax.proof.checker.document import Rejected, fields, index, number, typed
from polyrelax.proof.checker.elimination import least_by_elimination
from polyrelax.proof.checker.model import Model
from polyrelax.proof.checker.polynomials import End, Interval, Monomial, Scaled, constant, negated


class Leaf:
    """All polynomials of a leaf are in t, where x = shift + scale * t."""

    def __init__(self, model: Model, box: Sequence[Interval], frame: Any) -> None:
        self._model, self._algebra, self._box = model, model.algebra, box
        self._frame: dict[int, tuple[Fraction, Fraction]] = {}
        for entry in typed(frame, list, "a frame"):
            variable, shift, scale = fields(entry, range(3, 4), "an entry of a frame")
            self._frame[index(variable, model.size, "variable")] = (
                number(shift, "a shift"),
                number(scale, "a scale"),
            )
        if any(scale <= 0 for _, scale in self._frame.values()):
            raise Rejected("a scale is not positive")
        self._in_t = {v: self._algebra.polynomial({(): a, (v,): b}) for v, (a, b) in self._frame.items()}
        self._facts: dict[str, tuple[Scaled, bool]] = {}
        self._algebra.spend(model.size)
        self.box = [(self._to_t(v, lower), self._to_t(v, upper)) for v, (lower, upper) in enumerate(box)]

    def _to_t(self, variable: int, value: End) -> End:
        if isinstance(value, float) or variable not in self._frame:
            return value
        return (value - self._frame[variable][0]) / self._frame[variable][1]

    def _fact(self, fact: Any) -> tuple[Scaled, bool]:
        """A polynomial that is not negative at any feasible point of the box, and whether it is zero."""
        kind, which, *rest = fields(fact, range(2, 4), "a fact")
        if kind in ("above", "below"):
            return self._model.side(kind, which), self._model.problem.constraints[which].is_equality
        if kind in ("least", "most"):
            monomial = document.monomial(which, self._model.size)
            lower, upper = self._algebra.range_of(monomial, self._box)
            if isinstance(end := lower if kind == "least" else upper, float):
                raise Rejected(f"the monomial {list(monomial)} has no {kind} value on a leaf's box")
            end = (min if kind == "least" else max)([end, *(number(value, "an end") for value in rest)])
            difference = self._algebra.sum([Scaled({monomial: 1}, 1), constant(-end)])
            return difference if kind == "least" else negated(difference), lower == upper == end
        if kind not in ("step", "values") or len(rest) != (kind == "step"):
            raise ModelError("a fact is above, below, least, most, step or values, each with its entries")
        if not self._model.problem.variables[index(which, self._model.size, "variable")].is_discrete:
            raise Rejected(f"variable {which} is not an integer")
        first, last = (typed(rest[0], int, "a step"), rest[0] + 1) if rest else self._box[which]
        if isinstance(first, float) or isinstance(last, float):
            raise Rejected(f"variable {which} has endless values")
        self._algebra.spend(max(int(last - first), 0) ** 2)
        factors = (Scaled({(which,): 1, (): -value}, 1) for value in range(int(first), int(last) + 1))
        return reduce(self._algebra.product, factors, Scaled({(): 1}, 1)), kind == "values"

    def _term(self, term: Any) -> Scaled:
        algebra, size = self._algebra, self._model.size
        factors, has_equation = [], False
        for fact in typed(typed(term, dict, "a term").get("facts", []), list, "facts"):
            if (key := repr(fact)) not in self._facts:
                polynomial, is_equation = self._fact(fact)
                self._facts[key] = algebra.substituted(polynomial, self._in_t), is_equation
            factors.append(self._facts[key][0])
            has_equation |= self._facts[key][1]
        weight = number(term.get("weight", 1), "a weight")
        if not has_equation and (weight < 0 or "times" in term):
            raise Rejected("a multiplier may be negative, though none of its facts is an equation")
        if "times" in term:
            pairs = (
                fields(pair, range(2, 3), "a term of 'times'") for pair in typed(term["times"], list, "times")
            )
            terms = ({document.monomial(m, size): number(c, "a coefficient")} for m, c in pairs)
            factors.append(algebra.sum(map(algebra.polynomial, terms)))
        if "squares" in term:
            basis = [document.monomial(m, size) for m in typed(term.get("basis"), list, "a basis")]
            rows = [
                fields(row, range(len(basis), len(basis) + 1), "a square")
                for row in typed(term["squares"], list, "squares")
            ]
            factors.append(
                algebra.squares(basis, [[typed(c, int, "a square's entry") for c in row] for row in rows])
            )
        return reduce(algebra.product, factors, constant(-weight))

    def residual(self, terms: Any, with_objective: bool) -> Scaled:
        """At each feasible point of the box it is at most the objective, or else at most zero."""
        algebra = self._algebra
        objective = [algebra.substituted(self._model.objective, self._in_t)] if with_objective else []
        total = algebra.sum([*objective, algebra.sum(map(self._term, typed(terms, list, "terms")))])
        return algebra.sum(self._reduced(m, c, total.denominator) for m, c in total.terms.items())

    def _reduced(self, monomial: Monomial, coefficient: int, denominator: int) -> Scaled:
        """Where t takes only the values a and b, t^k equals the line through (a, a^k) and (b, b^k)."""
        variables = self._model.problem.variables
        repeated = {v for v, after in pairwise(monomial) if v == after and variables[v].is_two_valued}
        self._algebra.spend(1 + len(monomial) // 4 + 20 * len(repeated))
        term = Scaled({tuple(v for v in monomial if v not in repeated): coefficient}, denominator)
        for v in repeated:
            a, b = (
                Fraction(self._to_t(v, Fraction(x)))
                for x in (0 if variables[v].kind is Kind.BINARY else -1, 1)
            )
            count = monomial.count(v)
            self._algebra.spend(
                count, count * max(a.denominator, abs(a.numerator), abs(b.numerator)).bit_length()
            )
            slope = (b**count - a**count) / (b - a)
            term = self._algebra.product(
                term, self._algebra.polynomial({(): a**count - slope * a, (v,): slope})
            )
        return term


def leaf_bound(model: Model, box: Sequence[Interval], node: dict[str, Any]) -> End:
    """No feasible point of the box has a lower objective. It is inf if there is no such point."""
    if "eliminate" in node:
        return least_by_elimination(model, box, Leaf(model, box, []).residual(node.get("terms"), True), node)
    leaf = Leaf(model, box, node.get("frame", []))
    is_empty = typed(node.get("empty", False), bool, "empty")
    least = model.algebra.least_value(leaf.residual(node.get("terms"), not is_empty), leaf.box)
    if is_empty and not least > 0:
        raise Rejected("a leaf is called empty, but its terms give no contradiction")
    return math.inf if is_empty else least
