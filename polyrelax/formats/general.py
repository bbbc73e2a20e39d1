"""Ordered sets and Gurobi's general constraints, which LP and MPS files spell differently."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

from polyrelax.formats.reading import NUMBER_PATTERN, Draft, number_from, shown
from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Number
from polyrelax.model.problem import Kind
from polyrelax.parse import algebra
from polyrelax.parse.algebra import Scalar

_NUMBER = re.compile(rf"[-+]?{NUMBER_PATTERN}")
_LP_WORD = re.compile(rf"[-+]?{NUMBER_PATTERN}|(?:\[[^\]]*\]|[^-+*(),:=^\s])+|\S")
_FUNCTIONS = ("MAX", "MIN", "ABS", "AND", "OR", "NORM", "PWL", "POLY", "POW", "NL")
# Each node's operator, with the least and the greatest number of operands.
_NODES = {"PLUS": ("sum", 1, math.inf), "MULTIPLY": ("product", 1, math.inf), "MINUS": ("minus", 2, 2)}
_NODES |= {"DIVIDE": ("quotient", 2, 2), "POW": ("power", 2, 2), "UMINUS": ("negate", 1, 1)}
_NODES |= {"SQUARE": ("square", 1, 1), "SQRT": ("sqrt", 1, 1), "CONSTANT": ("", 0, 0), "VARIABLE": ("", 0, 0)}
_OF_VALUES = {"ABS": "abs", "POW": "power", "MAX": "max", "OR": "max", "MIN": "min", "AND": "min"}


def add_ordered_set(draft: Draft, order: int, members: Iterable[tuple[Number, int]], name: str) -> None:
    """The members are variables, each after its weight."""
    ranked = sorted(members)
    if order == 2 and len({weight for weight, _ in ranked}) < len(ranked):
        raise ModelError("two members of this set have the same weight, so their order is not known")
    draft.operations.ordered_set(order, [index for _, index in ranked], name or f"SOS{order}")


def _pairs(words: Sequence[str], size: int = 2) -> list[Sequence[str]]:
    if len(words) % size or not words:
        raise ModelError(f"expected groups of {size} entries in this general constraint")
    return [words[at : at + size] for at in range(0, len(words), size)]


def _refusal(function: str) -> ModelError:
    return ModelError(f"not a polynomial, quotient or root: the function {shown(function)} is not supported")


class GeneralConstraints:
    def __init__(self, draft: Draft) -> None:
        self._draft, self._operations = draft, draft.operations

    def _value(self, word: str) -> Scalar:
        if word not in self._draft.index_of and _NUMBER.fullmatch(word):
            return number_from(word)
        return {(self._draft.column(word),): 1}

    def add(self, name: str, function: str, result: str, words: Sequence[str]) -> None:
        """result = function(words). They are in the order of an MPS file, with a norm's order first."""
        if function not in _FUNCTIONS:
            raise _refusal(function)
        if not words or (function in ("ABS", "POW") and len(words) != 1 + (function == "POW")):
            raise ModelError(f"{function} has the wrong number of arguments here")
        left = self._value(result)
        if function in ("AND", "OR"):
            for word in (result, *words):
                self._draft.columns[self._draft.column(word)].kind = Kind.BINARY
        terms = algebra.difference(left, self._function(function, words), self._operations.budget)
        self._draft.constrain(self._draft.counted(terms), 0, 0, name)

    def _function(self, function: str, words: Sequence[str]) -> Scalar:
        operations, budget = self._operations, self._operations.budget
        if function == "NL":
            return self._tree(_pairs(words, 3))
        if function == "NORM":
            return self._norm(words[0].upper(), list(map(self._value, words[1:])))
        if function == "PWL":
            corners = [(number_from(x), number_from(y)) for x, y in _pairs(words[1:])]
            return operations.piecewise(self._value(words[0]), corners)
        if function == "POLY":
            base, terms = self._value(words[0]), _pairs(words[1:])
            powers = ([number_from(c), operations.power(base, number_from(k))] for k, c in terms)
            return algebra.total((algebra.product(factors, budget) for factors in powers), budget)
        return operations.apply(_OF_VALUES[function], list(map(self._value, words)))

    def _norm(self, order: str, values: list[Scalar]) -> Scalar:
        if order == "2":
            return self._operations.norm(values)
        if order == "1":
            return algebra.total(map(self._operations.absolute, values), self._operations.budget)
        if order not in ("INF", "INFINITY"):
            raise ModelError(f"the norm {shown(order)} is not supported; there are 1, 2 and INF")
        signed = [algebra.negated(value, self._operations.budget) for value in values]
        return self._operations.extreme("max", [*values, *signed])

    def _tree(self, nodes: list[Sequence[str]]) -> Scalar:
        """A node is its operator, its datum and the number of its parent, which comes before it."""
        children: list[list[Scalar]] = [[] for _ in range(len(nodes) + 1)]
        for at, (word, datum, parent) in reversed(list(enumerate(nodes))):
            if (operator := word.upper()) not in _NODES:
                raise _refusal(word)
            name, least, most = _NODES[operator]
            is_placed = re.fullmatch("[0-9]{1,9}", parent) and int(parent) < at if at else parent == "-1"
            if not (is_placed and least <= len(children[at]) <= most):
                raise ModelError(f"node {at} of this expression has a wrong parent or number of operands")
            leaf = number_from if operator == "CONSTANT" else self._value
            value = self._operations.apply(name, children[at][::-1]) if name else leaf(datum)
            children[int(parent)].append(value)
        return children[-1][0]

    def add_tree(self, name: str, nodes: Sequence[str], sides: tuple[Number, Number] | None) -> None:
        """A nonlinear constraint, or with no sides, a part of the objective."""
        draft, value = self._draft, self._tree(_pairs(nodes, 3))
        if sides is not None:
            draft.constrain(draft.counted(algebra.as_terms(value)), *sides, name)
            return
        for monomial, coefficient in algebra.as_terms(value).items():
            draft.add(draft.objective, monomial, coefficient)

    def add_from_lp(self, name: str, text: str) -> None:
        """The text is like `y = MAX ( a , b , 2 )`, perhaps after options in brackets."""
        text = re.sub(r"^\s*\((?:\s*Func\w+\s*=\s*\S+)+\s*\)", "", text)
        known = self._draft.index_of
        words = [
            word
            for chunk in text.split()
            for word in ([chunk] if chunk in known else _LP_WORD.findall(chunk))
        ]
        if len(words) < 4 or words[1] != "=":
            raise ModelError("expected a general constraint, such as y = MAX ( a , b )")
        function, rest = words[2].upper(), [word for word in words[3:] if word not in "(),:*"]
        if function == "POLY":
            rest = _as_powers(rest)
        elif function == "POW":
            rest = [word for word in rest if word != "^"]
        if function in _FUNCTIONS and not all(
            word[0] not in "-+^=" or _NUMBER.fullmatch(word) for word in rest
        ):
            raise ModelError(f"the arguments of {function} are variables and numbers")
        self.add(name, function, words[0], rest)

    def add_from_mps(self, heading: list[str], lines: list[list[str]]) -> None:
        function = heading[0].upper()
        words = [word for fields in lines if fields[0] != "Options" or len(fields) < 4 for word in fields]
        if function in _FUNCTIONS and len(words) < 2:
            raise ModelError(f"{function} needs its result and its arguments on the lines below")
        place = int(function in ("PWL", "POLY", "POW"))
        result, order = "".join(words[place : place + 1]), heading[1:2] * (function == "NORM")
        name = "".join(heading[1 + len(order) :][:1])
        self.add(name, function, result, [*order, *words[:place], *words[place + 1 :]])


def _as_powers(words: list[str]) -> list[str]:
    """From 2 x ^ 3 - x + 1 to the variable, and then each exponent with its coefficient."""
    names, pairs, rest = set[str](), list[str](), words[::-1]
    while rest:
        is_negative = rest[-1] == "-"
        if rest[-1] in "+-":
            rest.pop()
        elif pairs and rest[-1][0] not in "+-":
            raise ModelError(f"expected a sign in this polynomial, found {shown(rest[-1])}")
        size = rest.pop() if rest and _NUMBER.fullmatch(rest[-1]) else ""
        name = rest.pop() if rest and rest[-1][0] not in "+-^" and not _NUMBER.fullmatch(rest[-1]) else ""
        if not (size or name):
            raise ModelError("expected a term in this polynomial")
        names |= {name} - {""}
        exponent = "1" if name else "0"
        if name and len(rest) > 1 and rest[-1] == "^":
            exponent, rest = rest[-2], rest[:-2]
        pairs += [exponent, "-" * (is_negative != size.startswith("-")) + (size.lstrip("+-") or "1")]
    if len(names) != 1:
        raise ModelError("POLY takes a polynomial in one variable")
    return [*names, *pairs]
