"""Evaluates the MATLAB expressions that case files use. Only the functions of `FUNCTIONS` can be called."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from polyrelax.formats.matpower import matrices
from polyrelax.formats.matpower.matrices import FUNCTIONS, Matrix, Subscript, scalar
from polyrelax.formats.reading import number_from, shown
from polyrelax.model.errors import LimitError, ModelError
from polyrelax.model.limits import MAX_NESTING
from polyrelax.model.precision import Number
from polyrelax.parse.source import Source

# After a value, a quote transposes.
STRING = r"'(?<![\w)\]}.']')(?:[^'\n]|'')*+'|\"[^\"\n]*+\""
NAME = r"[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+"
NEVER_RUN = "a case file is interpreted and never run; save the case from MATPOWER with savecase"

_NOISE = re.compile(
    rf"(?=[%#.'\"]|^)(?:(?P<text>{STRING})|^[ \t]*%\{{[ \t]*$|[%#].*|\.\.\..*\n?)", re.MULTILINE
)
_BLOCK_MARK = re.compile(r"^[ \t]*%([{}])[ \t]*$", re.MULTILINE)
_BLANKS = re.compile(r"[^\S\n]*+")
_ATOM = re.compile(
    rf"(?P<number>(?:\d++(?:\.(?![*/^])\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?)(?!\w)|(?P<name>{NAME})"
    rf"|(?P<text>{STRING})|(?P<cell>\{{(?:{STRING}|[^{{}}'\"]|\{{(?:{STRING}|[^{{}}'\"])*+\}})*+\}})|[(\[]"
)
_OPERATOR = re.compile(r"\.?[*/^']|[=~]=|[<>]=?|&&?|\|\|?|[-+:]")
_SIGN = re.compile(r"[-+~]")
_UNARY: dict[str, Callable[[Any], Any]] = {"-": operator.neg, "+": operator.pos, "~": operator.not_}
_COLON = re.compile(r":(?=[^\S\n]*+[,)])")
_LEVELS = ("||", "&&", "|", "&", "== ~= < <= > >=", ":", "+ -", "* / .* ./", "", "^ .^ ' .'")
_PRECEDENCE = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols.split()}
_SIGN_LEVEL = _LEVELS.index("")
_ROW = re.compile(r"[\s;]*+([^;\n\]]*+)")


class Text(NamedTuple):
    """A string or a cell array, on which nothing is computed."""

    content: str


Value = Matrix | Text


class _Numbers(dict[str, Number]):
    def __missing__(self, word: str) -> Number:
        if word.lower() in ("inf", "+inf", "-inf"):
            return -math.inf if word[0] == "-" else math.inf
        number = number_from(word)
        # The hash in an old checkpoint tells the double -0 from 0.
        self[word] = number = -0.0 if type(number) is float and not number and word[0] in "-−" else number
        return number


def _without_comments(text: str) -> str:
    """Comments become blanks, so that every place stays where it is."""
    pieces: list[str] = []
    at = 0
    while found := _NOISE.search(text, at):
        start, end = found.span()
        if _BLOCK_MARK.match(text, start) and found[0].strip() == "%{":
            depth, end = 0, len(text)
            for mark in _BLOCK_MARK.finditer(text, start):
                if not (depth := depth + (1 if mark[1] == "{" else -1)):
                    end = mark.end()
                    break
        pieces += text[at:start], found["text"] or " " * (end - start)
        at = end
    return "".join(pieces) + text[at:]


class Evaluator:
    """Reads from `at` onwards. A field is a variable whose name has a dot."""

    def __init__(self, source: Source) -> None:
        self.source, self.text, self.at = source, _without_comments(source.text), 0
        self.variables: dict[str, Value] = {}
        self.may_hold_nan = False
        self._numbers, self._depth, self._computed = _Numbers(), 0, 0
        # What `end` stands for, in each of the indices that are open.
        self._ends: list[int] = []

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self.text, self._next()):
            self.at = found.end()
        return found

    def takes(self, symbol: str) -> bool:
        if is_there := self.text.startswith(symbol, at := self._next()):
            self.at = at + len(symbol)
        return is_there

    def _next(self) -> int:
        blanks = _BLANKS.match(self.text, self.at)
        return blanks.end() if blanks else self.at

    def unexpected(self, wanted: str) -> ModelError:
        at = self._next()
        rest = self.text[at : at + 20].partition("\n")[0].strip()
        return self.source.error(f"expected {wanted}, found {shown(rest) if rest else 'nothing'}", at)

    def count(self, entries: int) -> None:
        self._computed += entries
        matrices.require_size(self._computed)

    def numeric(self, value: Value) -> Matrix:
        if isinstance(value, Text):
            raise ModelError("expected numbers, found text")
        return value

    def expression(self, level: int = 0, in_row: bool = False) -> Value:
        """With the operators of that level of precedence or above. In a row, blanks separate entries."""
        start = self._next()
        self._depth += 1
        try:
            if self._depth > MAX_NESTING:
                raise LimitError(f"this is nested more than {MAX_NESTING} deep")
            value = self._signed(level, in_row)
            while symbol := self._operator(level, in_row):
                value = self._applied(symbol, self.numeric(value), in_row)
                self.count(value.size)
        except ModelError as error:
            raise self.source.locate(error, start) from None
        self._depth -= 1
        return value

    def _operator(self, level: int, in_row: bool) -> str | None:
        found = _OPERATOR.match(self.text, at := self._next())
        if not found or _PRECEDENCE[symbol := found[0]] < level:
            return None
        # [1 -2] has two entries, and [1 - 2] has one.
        is_sign = symbol in "+-" and not self.text[found.end() : found.end() + 1].isspace()
        if in_row and at > self.at and (is_sign or symbol == "'"):
            return None
        self.at = found.end()
        return symbol

    def _applied(self, symbol: str, left: Matrix, in_row: bool) -> Matrix:
        if symbol.endswith("'"):
            return left.transposed()
        right = self.numeric(self.expression(level := _PRECEDENCE[symbol] + 1, in_row))
        if symbol != ":":
            return matrices.combined(symbol, left, right)
        if self.takes(":"):
            return matrices.stepped(left, right, self.numeric(self.expression(level, in_row)))
        return matrices.stepped(left, scalar(1), right)

    def _signed(self, level: int, in_row: bool) -> Value:
        if not (sign := self.take(_SIGN)):
            return self._atom(in_row)
        operand = self.numeric(self.expression(max(level, _SIGN_LEVEL), in_row))
        self.count(operand.size)
        return matrices.mapped(_UNARY[sign[0]], operand, sign[0] == "~")

    def _atom(self, in_row: bool) -> Value:
        if not (found := self.take(_ATOM)):
            raise self.unexpected("a value")
        if found["number"]:
            return scalar(self._numbers[found[0]])
        if found["name"]:
            has_arguments = not (in_row and self._next() > self.at) and self.takes("(")
            return self._named(found[0], has_arguments)
        if found[0] == "[":
            return self._table(found.start())
        if found[0] != "(":
            return Text(found[0][1:-1].strip())
        value = self.expression()
        if not self.takes(")"):
            raise self.unexpected(")")
        return value

    def _named(self, name: str, has_arguments: bool) -> Value:
        if name == "end" and self._ends and not has_arguments:
            return scalar(self._ends[-1])
        if name in self.variables:
            if not has_arguments:
                return self.variables[name]
            matrix = self.numeric(self.variables[name])
            subscripts = self.subscripts(matrix)
            value = matrices.part_of(matrix, subscripts)
            self.count(matrix.size if len(subscripts) == 1 else sum(matrix.shape))
        elif name in FUNCTIONS:
            function, fewest, most = FUNCTIONS[name]
            arguments: list[Matrix] = []
            while has_arguments and not self.takes(")"):
                if arguments and not self.takes(","):
                    raise self.unexpected(", or )")
                arguments.append(self.numeric(self.expression()))
            if not fewest <= len(arguments) <= most:
                raise ModelError(f"{name} is not read with {len(arguments)} arguments")
            self.may_hold_nan |= name.lower() == "nan"
            self.count(sum(argument.size for argument in arguments) if name != "size" else 0)
            value = function(*arguments)
        else:
            raise ModelError(f"{shown(name)} has no value here, and {NEVER_RUN}")
        self.count(value.size)
        return value

    def subscripts(self, matrix: Matrix) -> list[Subscript]:
        """From after the opening parenthesis to after the closing one."""
        subscripts: list[Subscript] = []
        while not subscripts or self.takes(","):
            is_alone = not subscripts and self._is_last_argument()
            self._ends.append(matrix.size if is_alone else matrix.shape[bool(subscripts)])
            subscripts.append(None if self.take(_COLON) else self.numeric(self.expression()))
            self._ends.pop()
        if not self.takes(")"):
            raise self.unexpected(", or )")
        return subscripts

    def _is_last_argument(self) -> bool:
        depth = 0
        for mark in re.compile(r"[][(),]").finditer(self.text, self.at):
            if not depth and mark[0] in ",)":
                return mark[0] == ")"
            depth += (mark[0] in "([") - (mark[0] in ")]")
        return True

    def _table(self, opening: int) -> Value:
        rows: list[list[Number]] = []
        places: list[int] = []
        is_logical, has_text, number = True, False, self._numbers.__getitem__
        while (line := _ROW.match(self.text, self.at)) and line[1]:
            start, count = line.start(1), len(rows)
            try:
                # Nearly every row is plain numbers.
                if row := list(map(number, line[1].replace(",", " ").split())):
                    rows.append(row)
                    places.append(start)
                self.at, is_logical = line.end(), False
            except ModelError:
                self.at = start
                parts = self._entries(opening)
                has_text |= any(isinstance(part, Text) for part in parts)
                block = matrices.side_by_side([part for part in parts if isinstance(part, Matrix)])
                self.count(block.size)
                rows += block.rows
                places += block.places or [start] * len(block.rows)
                is_logical &= block.is_logical
            if len(rows) > count and len(rows[-1]) != len(rows[0]):
                message = f"this row has {len(rows[-1])} numbers, and needs {len(rows[0])} like the first"
                raise self.source.error(message, start)
        if not line or line.end() == len(self.text):
            raise self.source.error("this table is not closed with ]", opening)
        self.at = line.end() + 1
        return Text(self.text[opening : self.at]) if has_text else Matrix(rows, places, is_logical)

    def _entries(self, opening: int) -> list[Value]:
        if re.compile(rf"{NAME}\s*=(?!=)").match(self.text, self.at):
            raise self.source.error("this table is not closed with ]", opening)
        parts: list[Value] = []
        while self.text[(at := self._next()) : at + 1] not in ("", ";", "\n", "]"):
            if parts and not self.takes(",") and at == self.at:
                raise self.unexpected("a blank or a comma")
            if self.text[(at := self._next()) : at + 1] not in (";", "\n", "]"):
                parts.append(self.expression(in_row=True))
        return parts
