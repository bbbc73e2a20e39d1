"""Expands the expressions of GAMS into polynomials and constants."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from itertools import islice
from typing import TypeVar

from polyrelax.formats.gams.cursor import NAME, Span, unexpected_at
from polyrelax.formats.gams.symbols import Symbols, unknown_variable
from polyrelax.formats.reading import NUMBER_PATTERN, Draft, Terms, shown, typed_number
from polyrelax.model.errors import LimitError, ModelError
from polyrelax.model.limits import MAX_NESTING
from polyrelax.model.polynomial import Number
from polyrelax.model.precision import irrational
from polyrelax.parse import algebra, arithmetic
from polyrelax.parse.algebra import Scalar
from polyrelax.parse.source import Source

Parsed = TypeVar("Parsed")

_TOKEN = re.compile(rf"{NAME}|{NUMBER_PATTERN}|\*\*|=[A-Za-z]=|\S")
_SIDES = {"=e=": (0, 0), "=l=": (-math.inf, 0), "=g=": (0, math.inf), "=n=": (-math.inf, math.inf)}
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
# After one of these, a name or a number is not yet a whole factor.
_BINDS_TIGHTER = frozenset({"**", ".", *_BRACKETS})
# The names that `Operations.apply` has for the functions that take variables.
_OPERATORS = {"sqr": "square", "div": "quotient", "edist": "norm"}
_OPERATORS |= {name: name for name in ("min", "max", "abs", "sqrt")}
_OPERATORS |= dict.fromkeys(("power", "rpower", "vcpower", "cvpower"), "power")
_OF_ONE_CONSTANT = arithmetic.FUNCTIONS | {
    f"arc{name}": arithmetic.FUNCTIONS[f"a{name}"] for name in ("sin", "cos", "tan")
}


class Evaluator:
    """Tokens are bare strings, for speed. Their places are worked out only for an error."""

    def __init__(self, source: Source, symbols: Symbols, draft: Draft) -> None:
        self._source, self._symbols, self._draft = source, symbols, draft
        self._operations, self._budget = draft.operations, draft.operations.budget
        # The numbers and variables met so far. Scalars stay out, because they change.
        self._factors: dict[str, Scalar] = {}
        self._span = Span(0, 0)
        self._tokens: list[str] = []
        self._next = self._depth = 0
        self._is_equation = False

    def constant(self, span: Span) -> Number:
        self._is_equation = False
        return self._parse(span, self._constant)

    def equation(self, span: Span) -> tuple[Terms, Number, Number]:
        """The left side minus the right, and the least and greatest value that it may take."""
        self._is_equation = True
        return self._parse(span, self._equation)

    def _parse(self, span: Span, rule: Callable[[], Parsed]) -> Parsed:
        self._tokens = [*_TOKEN.findall(self._source.text[span.start : span.end].lower()), "", ""]
        self._span, self._next, self._operations.at = span, 0, span.start
        try:
            parsed = rule()
        except (ModelError, OverflowError) as error:
            raise self._source.locate(error, self._offset(self._next - 1)) from None
        if self._tokens[self._next]:
            raise self._unexpected("an operator or ';'")
        return parsed

    def _match(self, position: int) -> re.Match[str] | None:
        return next(islice(_TOKEN.finditer(self._source.text, *self._span), max(position, 0), None), None)

    def _offset(self, position: int) -> int:
        return match.start() if (match := self._match(position)) else self._span.end

    def _unexpected(self, what: str) -> ModelError:
        return unexpected_at(self._source, self._offset(self._next), what)

    def _skip(self, symbol: str) -> bool:
        found = self._tokens[self._next] == symbol
        self._next += found
        return found

    def _require(self, symbol: str) -> None:
        if not self._skip(symbol):
            raise self._unexpected(f"'{symbol}'")

    def _constant(self) -> Number:
        if isinstance(value := self._sum(), dict):
            raise ModelError("this value must be a constant, but it contains a variable")
        return value

    def _equation(self) -> tuple[Terms, Number, Number]:
        left = self._sum()
        relation = self._tokens[self._next]
        if not re.fullmatch("=.=", relation):
            raise self._unexpected("an operator, or =E=, =L= or =G=")
        self._next += 1
        if relation not in _SIDES:
            raise ModelError(f"the relation {relation.upper()} is not supported")
        return self._draft.counted(algebra.difference(left, self._sum(), self._budget)), *_SIDES[relation]

    def _sum(self) -> Scalar:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise LimitError(f"brackets are nested more than {MAX_NESTING} deep")
        is_negative, value = self._signs(), self._product()
        if self._tokens[self._next] in ("+", "-"):
            total = algebra.Total(self._budget)
            total.add(value, is_negative)
            while self._tokens[self._next] in ("+", "-"):
                is_negative = self._signs()
                total.add(self._product(), is_negative)
            value = total.value()
        elif is_negative:
            value = algebra.negated(value, self._budget)
        self._depth -= 1
        return value

    def _signs(self) -> bool:
        """Whether they make a minus."""
        is_negative = False
        while (sign := self._tokens[self._next]) in ("+", "-"):
            is_negative ^= sign == "-"
            self._next += 1
        return is_negative

    def _product(self) -> Scalar:
        tokens, factors, operator = self._tokens, list[Scalar](), "*"
        while True:
            factor = self._factors.get(tokens[self._next])
            if factor is None or tokens[self._next + 1] in _BINDS_TIGHTER:
                factor = self._power()
            else:
                self._next += 1
            if operator == "/" and isinstance(factor, dict):
                factors = [self._operations.quotient(algebra.product(factors, self._budget), factor)]
            else:
                factors.append(factor if operator == "*" else self._operations.quotient(1, factor))
            if (operator := tokens[self._next]) not in ("*", "/"):
                return factors[0] if len(factors) == 1 else algebra.product(factors, self._budget)
            self._next += 1

    def _power(self) -> Scalar:
        is_negative, value = self._signs(), self._atom()
        while self._skip("**"):
            value = self._operations.power(value, self._atom())
        return algebra.negated(value, self._budget) if is_negative else value

    def _atom(self) -> Scalar:
        token = self._tokens[self._next]
        is_number = token[:1].isdigit() or (token[:1] == "." and token != ".")
        if not (is_number or token in _BRACKETS or token[:1].isidentifier()):
            raise self._unexpected("a number, a variable or '('")
        self._next += 1
        if is_number:
            if token not in self._factors:
                self._factors[token] = typed_number(token)
            return self._factors[token]
        if token in _BRACKETS:
            value = self._sum()
            self._require(_BRACKETS[token])
            return value
        if self._tokens[self._next] in _BRACKETS:
            return self._call(token)
        return self._attribute(token) if self._tokens[self._next] == "." else self._named(token)

    def _named(self, name: str) -> Scalar:
        if variable := self._symbols.variables.get(name):
            return self._factors.setdefault(name, {(variable.index,): 1})
        if name in self._symbols.scalars:
            if (value := self._symbols.scalars[name]) is None:
                raise ModelError(f"the scalar {shown(name)} has no value; give it one before it is used")
            return value
        if name == "pi":
            return irrational(math.pi)
        if name in ("inf", "eps"):
            return math.inf if name == "inf" else 0
        spelled = match[0] if (match := self._match(self._next - 1)) else name
        raise unknown_variable(spelled)

    def _attribute(self, name: str) -> Number:
        variable, attribute = self._symbols.variable(name), self._tokens[self._next + 1]
        if attribute == "l" and self._is_equation:
            raise ModelError("a level in an equation is not supported; assign it to a Scalar first")
        value = variable.attribute(attribute)
        self._next += 2
        return value

    def _call(self, name: str) -> Scalar:
        position = self._next - 1
        if not (operator := _OPERATORS.get(name)) and name not in _OF_ONE_CONSTANT:
            raise ModelError(f"the function {shown(name)} is not supported")
        closing = _BRACKETS[self._tokens[self._next]]
        self._next += 1
        arguments = [self._sum()]
        if operator in ("power", "quotient"):
            self._require(",")
            arguments.append(self._sum())
        while operator in ("min", "max", "norm") and self._skip(","):
            arguments.append(self._sum())
        self._require(closing)
        if operator:
            return self._operations.apply(operator, arguments)
        if isinstance(arguments[0], dict):
            message = f"not a polynomial, quotient or root: {name} of a variable is not supported"
            raise self._source.error(message, self._offset(position))
        return _OF_ONE_CONSTANT[name](arithmetic.finite(arguments[0]))
