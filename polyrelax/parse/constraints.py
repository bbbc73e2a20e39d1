"""Turns a chain of relations into constraints of the form lower <= body <= upper."""

from __future__ import annotations

import math

from polyrelax.model.complex import part_names
from polyrelax.model.errors import LimitError, ModelError
from polyrelax.model.limits import MAX_MAGNITUDE
from polyrelax.model.polynomial import Number, Polynomial
from polyrelax.model.problem import Constraint
from polyrelax.parse.algebra import Scalar, Terms, as_terms, difference
from polyrelax.parse.arithmetic import is_infinite, is_too_large, possibly_too_large, settle, shown
from polyrelax.parse.budget import Budget
from polyrelax.parse.imaginary import parts, require_real
from polyrelax.parse.source import Source
from polyrelax.parse.syntax import Comparison, Node

_MIRRORED = {"<=": ">=", ">=": "<=", "==": "=="}


def checked_number(number: Number) -> Number:
    """Refuses a finite number too large for the floating-point work that follows."""
    if is_too_large(number) and not is_infinite(number):
        raise LimitError(
            f"a coefficient or bound here is larger than {MAX_MAGNITUDE:g}; "
            "rescale the model, or write inf for a bound that is not meant"
        )
    return number


def checked_polynomial(terms: Terms, budget: Budget) -> Polynomial:
    budget.keep(len(terms))
    for coefficient in possibly_too_large(terms.values()):
        checked_number(coefficient)
    return Polynomial(terms)


def check_interval(lower: Number, upper: Number) -> None:
    if checked_number(lower) > checked_number(upper):
        raise ModelError(
            f"crossed bounds: the lower, {shown(lower)}, is above the upper, {shown(upper)}; "
            "swap or correct them"
        )
    if lower == math.inf or upper == -math.inf:
        raise ModelError("nothing is at least inf or at most -inf; check the sign of the infinite bound")


def as_comparison(node: Node, source: Source) -> Comparison:
    """The node, if it has the shape of a constraint."""
    if not isinstance(node, Comparison):
        raise source.error(
            "this is not a statement: a constraint needs <=, >= or ==, "
            "and a line that continues another is indented deeper and starts with an operator",
            node.at,
        )
    for symbol, at in zip(node.operators, node.operators_at, strict=True):
        if symbol == "!=":
            raise source.error(
                "'!=' leaves an open set, where a minimum may not exist; "
                "require a distance instead, as in (x - y)^2 >= 0.01",
                at,
            )
        if symbol not in _MIRRORED:
            raise source.error(
                f"a strict '{symbol}' leaves an open set, where a minimum may not exist; "
                f"write '{symbol}=', with a margin if you need one",
                at,
            )
    if len(node.operators) > 1 and node.operators not in (["<=", "<="], [">=", ">="]):
        raise source.error(
            "a range has two <= or two >=, as in 1 <= x <= 4; write anything else as separate constraints",
            node.operators_at[1],
        )
    return node


def constraints_of(sides: list[Scalar], symbol: str, name: str, budget: Budget) -> list[Constraint]:
    if len(sides) == 2:
        return [_one_sided(sides[0], symbol, sides[1], name, budget)]
    lower, middle, upper = sides if symbol == "<=" else sides[::-1]
    if isinstance(lower, dict) or isinstance(upper, dict):
        return [_one_sided(middle, ">=", lower, name, budget), _one_sided(middle, "<=", upper, name, budget)]
    return [_constraint(as_terms(middle), lower, upper, name, budget)]


def complex_constraints(sides: list[Scalar], symbol: str, name: str, budget: Budget) -> list[Constraint]:
    """A complex equation is one for each part. An inequality must be real."""
    if symbol != "==":
        return constraints_of([require_real(side, "an inequality") for side in sides], symbol, name, budget)
    real, imaginary = map(list, zip(*map(parts, sides), strict=True))
    return complex_equation(real, imaginary, name, budget)


def complex_equation(
    real: list[Scalar], imaginary: list[Scalar], name: str, budget: Budget
) -> list[Constraint]:
    """From the parts of its two sides."""
    if imaginary[0] == imaginary[1]:
        return constraints_of(real, "==", name, budget)
    halves = zip((real, imaginary), part_names(name) if name else ("", ""), strict=True)
    return [row for sides, label in halves for row in constraints_of(sides, "==", label, budget)]


def _one_sided(left: Scalar, symbol: str, right: Scalar, name: str, budget: Budget) -> Constraint:
    if not isinstance(left, dict) and (isinstance(right, dict) or is_infinite(left)):
        left, symbol, right = right, _MIRRORED[symbol], left
    body = as_terms(left)
    if isinstance(right, dict):
        body, right = difference(left, right, budget), 0
    lower, upper = -math.inf if symbol == "<=" else right, math.inf if symbol == ">=" else right
    return _constraint(body, lower, upper, name, budget)


def _constraint(body: Terms, lower: Number, upper: Number, name: str, budget: Budget) -> Constraint:
    check_interval(lower, upper)
    polynomial = checked_polynomial(body, budget)
    if constant := polynomial.constant_term:
        lower, upper = (
            side if is_infinite(side) else checked_number(settle(side - constant)) for side in (lower, upper)
        )
    return Constraint(polynomial.without_constant(), lower, upper, name)
