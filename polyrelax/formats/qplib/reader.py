"""Reads the QPLIB format, in its present and its older dialect."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from polyrelax.formats.reading import Request, Terms, half, require_decoded
from polyrelax.formats.records import Records
from polyrelax.model.errors import ModelError
from polyrelax.model.limits import MAX_CONSTRAINTS, MAX_MAGNITUDE, MAX_TERMS, MAX_VARIABLES
from polyrelax.model.polynomial import Number, Polynomial
from polyrelax.model.problem import Constraint, Kind, Problem, Sense, Variable
from polyrelax.parse.source import located

# The objective, the variables and the constraints, a letter each.
_TYPE_CODE = re.compile("([LDCQ])([CBMIG])([NBLDCQ])")
_KINDS = {0: Kind.REAL, 1: Kind.INTEGER, 2: Kind.BINARY}
_SENSES = {"minimize": Sense.MINIMIZE, "maximize": Sense.MAXIMIZE}


@dataclass
class _Vector:
    """A default with exceptions. `lines` has the line of each value, for errors found later."""

    values: list[Number]
    lines: list[int]
    default: Number


def read_qplib(text: str, request: Request) -> Problem:
    return _Reader(Records(text, request, comment_marks="!%#")).read()


class _Reader:
    def __init__(self, records: Records) -> None:
        self._records = records
        self._terms_left = MAX_TERMS
        self._infinity = math.inf

    def read(self) -> Problem:
        records = self._records
        name = records.fields(1, "the problem's name")[0]
        if not (code := _TYPE_CODE.fullmatch(records.fields(1, "the type code")[0].upper())):
            raise records.error("expected a three-letter QPLIB type code, such as QCQ or QBN")
        objective_code, variable_code, constraint_code = code.groups()
        if not (
            sense := _SENSES.get(records.fields(1, "the objective sense")[0].lower().replace("ise", "ize"))
        ):
            raise records.error("expected 'minimize' or 'maximize'")
        what = "the number of variables"
        size = records.variable_count(records.fields(1, what), what, MAX_VARIABLES)
        has_rows = constraint_code not in "NB"
        row_count = records.count("the number of constraints", MAX_CONSTRAINTS) if has_rows else 0

        objective = self._objective(size, is_quadratic=objective_code != "L")
        bodies = self._bodies(row_count, size, is_quadratic=constraint_code != "L") if has_rows else []
        self._read_infinity()
        sides = self._intervals(row_count, "constraint") if has_rows else []
        bounds = [(0, 1)] * size if variable_code == "B" else self._intervals(size, "variable")
        kinds = self._kinds(size, variable_code)

        start = self._vector(size, "starting value", records.number)
        if has_rows:
            self._vector(row_count, "constraint multiplier", records.number)
        self._vector(size, "bound multiplier", records.number)
        names = self._variable_names(size)
        # The older dialect leaves this section out when there are no constraints.
        row_names = self._names(row_count, "constraint") if has_rows or not records.at_end() else {}
        records.require_end("unexpected text after the last section; check the counts and the type code")

        variables = tuple(_variable(names[i], *bounds[i], kinds[i]) for i in range(size))
        constraints = tuple(
            Constraint(Polynomial(bodies[i]), *sides[i], row_names.get(i, "")) for i in range(row_count)
        )
        return Problem(variables, Polynomial(objective), constraints, sense, _given(start), name)

    def _entries(self, sizes: Sequence[int], what: str) -> tuple[list[list[int]], list[Number]]:
        count = self._records.count(f"the number of {what}s", self._terms_left)
        self._terms_left -= count
        return self._records.columns(count, sizes, f"a {what}")

    def _objective(self, size: int, is_quadratic: bool) -> Terms:
        terms: Terms = {}
        if is_quadratic:
            (firsts, seconds), values = self._entries((size, size), "quadratic objective term")
            _add_quadratic([terms], [0] * len(values), firsts, seconds, values)
        linear = self._vector(size, "linear objective coefficient", self._records.number)
        terms.update(((variable,), value) for variable, value in enumerate(linear.values))
        terms[()] = self._records.number(self._records.fields(1, "the objective constant"), 0)
        return terms

    def _bodies(self, row_count: int, size: int, is_quadratic: bool) -> list[Terms]:
        bodies: list[Terms] = [{} for _ in range(row_count)]
        if is_quadratic:
            (rows, firsts, seconds), values = self._entries(
                (row_count, size, size), "quadratic constraint term"
            )
            _add_quadratic(bodies, rows, firsts, seconds, values)
        (rows, variables), values = self._entries((row_count, size), "linear constraint term")
        for row, variable, value in zip(rows, variables, values, strict=True):
            body = bodies[row]
            body[variable,] = body[variable,] + value if (variable,) in body else value
        return bodies

    def _read_infinity(self) -> None:
        fields = self._records.fields(1, "the value for infinity")
        stated = self._records.number(fields, 0, infinity=MAX_MAGNITUDE)
        if float(stated) <= 0:
            raise self._records.error("the value for infinity must be positive")
        self._infinity = min(float(stated), MAX_MAGNITUDE)

    def _bound(self, fields: Sequence[str], field: int) -> Number:
        return self._records.number(fields, field, self._infinity)

    def _vector(self, size: int, what: str, read_value: Callable[[Sequence[str], int], Number]) -> _Vector:
        records = self._records
        default = read_value(records.fields(1, f"the default {what}"), 0)
        vector = _Vector([default] * size, [records.line] * size, default)
        for _ in range(records.count(f"the number of non-default {what}s", MAX_TERMS)):
            fields = records.fields(2, f"a {what}")
            index = records.index(fields, 0, size)
            vector.values[index], vector.lines[index] = read_value(fields, 1), records.line
        return vector

    def _intervals(self, size: int, owner: str) -> list[tuple[Number, Number]]:
        lowers = self._vector(size, f"{owner} lower bound", self._bound)
        uppers = self._vector(size, f"{owner} upper bound", self._bound)
        intervals = list(zip(lowers.values, uppers.values, strict=True))
        for index, (lower, upper) in enumerate(intervals):
            if lower > upper or lower == math.inf or upper == -math.inf:
                culprit = uppers if upper != uppers.default or lower == lowers.default else lowers
                raise ModelError(
                    f"crossed bounds: {owner} {index + 1} must lie in "
                    f"[{float(lower):g}, {float(upper):g}]; correct them",
                    self._records.place(line=culprit.lines[index]),
                )
        return intervals

    def _kinds(self, size: int, code: str) -> list[Kind]:
        if code in "MG":
            return [
                _KINDS[int(value)] for value in self._vector(size, "variable type", self._kind_number).values
            ]
        return [{"C": Kind.REAL, "I": Kind.INTEGER, "B": Kind.BINARY}[code]] * size

    def _kind_number(self, fields: Sequence[str], field: int) -> Number:
        number = self._records.number(fields, field)
        if number not in _KINDS:
            raise self._records.error("a variable type is 0 (continuous), 1 (integer) or 2 (binary)", field)
        return number

    def _names(self, size: int, owner: str) -> dict[int, str]:
        records = self._records
        names: dict[int, str] = {}
        for _ in range(records.count(f"the number of {owner} names", MAX_TERMS)):
            fields = records.fields(2, f"a {owner} name")
            names[records.index(fields, 0, size)] = fields[1]
            if owner == "variable":
                try:
                    require_decoded(fields[1])
                except ModelError as error:
                    raise located(error, records.place(1)) from None
        return names

    def _variable_names(self, size: int) -> list[str]:
        given = self._names(size, "variable")
        names = [given.get(index, f"x{index + 1}") for index in range(size)]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            message = f"two variables are named {repeated[0]!r}; rename one in the list ending here"
            raise self._records.error(message)
        return names


def _add_quadratic(
    bodies: list[Terms], rows: list[int], firsts: list[int], seconds: list[int], values: list[Number]
) -> None:
    """An entry stands for half its value times the product, on and off the diagonal, in either triangle."""
    for row, first, second, value in zip(rows, firsts, seconds, values, strict=True):
        body = bodies[row]
        monomial = (second, first) if second < first else (first, second)
        body[monomial] = body[monomial] + half(value) if monomial in body else half(value)


def _variable(name: str, lower: Number, upper: Number, kind: Kind) -> Variable:
    is_binary = kind is Kind.INTEGER and lower == 0 and upper == 1
    return Variable(name, lower, upper, Kind.BINARY if is_binary else kind)


def _given(start: _Vector) -> dict[int, float]:
    """A default of zero is what files say when they have no starting point."""
    return {index: float(value) for index, value in enumerate(start.values) if value or start.default}
