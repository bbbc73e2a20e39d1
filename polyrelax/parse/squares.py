"""Recognizes an objective that is written as a constant plus squares."""

from __future__ import annotations

from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Number
from polyrelax.parse import syntax
from polyrelax.parse.arithmetic import divide, settle, whole
from polyrelax.parse.evaluator import Evaluator


class _NotSquares(Exception):
    pass


def squares_level(node: syntax.Node, sign: int, evaluator: Evaluator) -> Number | None:
    """The constant c, if the expression is c plus `sign` times even powers with positive weights."""
    with evaluator.loops.trial():
        try:
            return _level(node, sign, evaluator)
        except (_NotSquares, ModelError):
            return None


def _level(node: syntax.Node, sign: int, evaluator: Evaluator) -> Number:
    if isinstance(node, syntax.Negation):
        return -_level(node.operand, -sign, evaluator)
    if isinstance(node, syntax.Sum):
        signs = [1, *(1 if operator == "+" else -1 for operator in node.operators)]
        parts = zip(signs, node.operands, strict=True)
        return settle(sum(own * _level(part, own * sign, evaluator) for own, part in parts))
    if isinstance(node, syntax.Reduction) and node.name == "sum":
        total: Number = 0
        for _ in evaluator.loops.run(node.clauses, [node.body]):
            total = settle(total + _level(node.body, sign, evaluator))
        return total
    if isinstance(node, syntax.Product) and "%" not in node.operators:
        return _product_level(node, sign, evaluator)
    if not evaluator.has_variables(node):
        return evaluator.constant(node, "a term")
    if isinstance(node, syntax.Call) and node.name.lower() == "abs2" and sign > 0:
        return 0
    if isinstance(node, syntax.Power) and sign > 0 and not evaluator.is_complex:
        exponent = whole(evaluator.constant(node.exponent, "an exponent"))
        if exponent and exponent % 2 == 0:
            return 0
    raise _NotSquares


def _product_level(node: syntax.Product, sign: int, evaluator: Evaluator) -> Number:
    weight: Number = 1
    variable_parts = []
    for operator, operand in zip(("*", *node.operators), node.operands, strict=True):
        if evaluator.has_variables(operand) and operator == "*":
            variable_parts.append(operand)
        else:
            factor = evaluator.constant(operand, "a weight")
            weight = settle(weight * factor) if operator == "*" else divide(weight, factor)
    if len(variable_parts) > 1:
        raise _NotSquares
    if not (variable_parts and weight):
        return weight
    return settle(weight * _level(variable_parts[0], sign if weight > 0 else -sign, evaluator))
