"""What the readers share: the request, numbers, and a problem under construction."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from polyrelax.formats.files import UNDECODED
from polyrelax.model.errors import LimitError, ModelError, Place
from polyrelax.model.limits import MAX_DEGREE, MAX_MAGNITUDE, MAX_TERMS
from polyrelax.model.polynomial import Monomial, Number, Polynomial, is_infinite
from polyrelax.model.precision import error_of, from_digits, ratio, reads_doubles
from polyrelax.model.problem import Constraint, Kind, Problem, Remark, Sense, Variable
from polyrelax.parse.arithmetic import is_too_large, read_number
from polyrelax.parse.budget import Budget, check_constraints, check_variables
from polyrelax.parse.operations import Operations, indicated
from polyrelax.parse.source import located

Terms = dict[Monomial, Number]

# What solvers write for an infinite bound.
SOLVER_INFINITY = 1e20
NUMBER_PATTERN = r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?+"
# Numbers that programs write when they mean infinity; the last is Pyomo's.
_CUSTOMARY_INFINITY = re.compile(r"(?i)1(\.0*)?e\+?0?[23]0|[\d.]+e\+?[1-9]\d\d|inf(inity)?|10e20")
# The usual spelling of a number. With at most this many digits before its point, it lies below every limit.
_PLAIN = re.compile(r"(-?[0-9]{1,19}+)(?:\.([0-9]{0,30}+))?+(?:[eE]([-+]?[0-9]{1,2}+))?+")
_PLAIN_DIGITS = 19
_SHOWN_LETTERS = 40


@dataclass(frozen=True)
class Request:
    """How to read a model. `tables` collects the files that it loads from `folder`."""

    source: str = "<string>"
    params: Mapping[str, Any] = field(default_factory=dict)
    folder: Path = Path()
    tables: list[str] = field(default_factory=list)
    # The file's name without its extensions, and its content if that is binary.
    stem: str = ""
    data: bytes | None = None


def shown(text: str) -> str:
    return repr(text[:_SHOWN_LETTERS])


def number_from(text: str, infinity: float | None = None) -> Number:
    """A finite number, unless `infinity` gives the size from which one is infinite. Errors have no place."""
    number = typed_number(text, infinity)
    return float(_respelled(text)) if reads_doubles() else number


# Files repeat their numbers, which then share one object.
@lru_cache(maxsize=2**12)
def typed_number(text: str, infinity: float | None = None) -> Number:
    """As `number_from`, for the readers that have never rounded."""
    if (plain := _PLAIN.fullmatch(text)) and (infinity is None or infinity >= SOLVER_INFINITY):
        whole, decimals, exponent = plain.groups("")
        if not exponent:
            return from_digits(int(whole + decimals), -len(decimals)) if "." in text else int(whole)
        if len(whole) + (shift := int(exponent)) <= _PLAIN_DIGITS:
            return from_digits(int(whole + decimals), shift - len(decimals))
    try:
        value = float(spelled := _respelled(text))
    except ValueError:
        value = math.nan
    if infinity is not None and abs(value) >= infinity:
        return math.copysign(math.inf, value)
    if not math.isfinite(value) or "_" in text or not spelled.isascii():
        raise ModelError(f"expected a finite number, found {shown(text)}")
    if abs(value) > MAX_MAGNITUDE:
        raise LimitError(f"this number is larger than {MAX_MAGNITUDE:g}; rescale it")
    size = read_number(spelled.strip().lstrip("+-"))
    return -size if spelled.strip().startswith("-") else size


def _respelled(text: str) -> str:
    """Fortran writes exponents with a D, and word processors put in a minus sign."""
    return text.replace("d", "e").replace("D", "e").replace("−", "-")


def require_decoded(name: str) -> None:
    if UNDECODED.search(name):
        raise ModelError(f"the name {shown(name)} is in an unknown encoding; save the file as UTF-8")


def half(number: Number) -> Number:
    if isinstance(number, float):
        return number / 2
    top, bottom = number.as_integer_ratio()
    return ratio(top, 2 * bottom, error_of(number) / 2)


@dataclass(slots=True)
class Column:
    """`at` marks where its bounds were last set."""

    name: str
    lower: Number
    upper: Number = math.inf
    kind: Kind = Kind.REAL
    at: int = 0
    is_semicontinuous: bool = False


class Draft:
    """Collects a problem, and refuses it as soon as it passes a limit.

    With `may_cross`, crossed bounds make it infeasible. Otherwise they are taken for a slip, and refused.
    """

    def __init__(self, default_lower: Number = 0, may_cross: bool = False) -> None:
        self.columns: list[Column] = []
        self.index_of: dict[str, int] = {}
        self.objective: Terms = {}
        self.constraints: list[Constraint] = []
        self.sense = Sense.MINIMIZE
        self.start: dict[int, float] = {}
        self.name = ""
        self.remarks: dict[str, str] = {}
        self.operations = Operations(Budget())
        # The binary, its value and its place, for each row that holds only then.
        self.conditions: dict[int, tuple[int, Number, int]] = {}
        self._has_large_side = False
        self._default_lower, self._may_cross, self._terms = default_lower, may_cross, 0

    def column(self, name: str, key: str | None = None) -> int:
        """The number of a variable, which is made on first use."""
        if (index := self.index_of.get(key or name)) is None:
            check_variables((index := len(self.columns)) + 1)
            require_decoded(name)
            self.index_of[key or name] = index
            self.columns.append(Column(name, self._default_lower))
        return index

    def remark(self, topic: str, text: str) -> None:
        """Only the first on each topic is kept."""
        self.remarks.setdefault(topic, text)

    def side(self, text: str) -> Number:
        """A bound or a side in an LP or MPS file."""
        value = number_from(text, SOLVER_INFINITY)
        if is_infinite(value):
            self._has_large_side |= not text[-1].isalpha()
            if not _CUSTOMARY_INFINITY.fullmatch(text.lstrip("+-")):
                self.remark("infinity", f"The file's {shown(text)} is read as infinite, as solvers read it.")
        return value

    def add(self, terms: Terms, monomial: Monomial, coefficient: Number) -> None:
        if len(monomial) > MAX_DEGREE:
            raise LimitError(f"the degree here is above the limit of {MAX_DEGREE}")
        if monomial in terms:
            coefficient += terms[monomial]
        else:
            self._terms += 1
            if self._terms > MAX_TERMS:
                raise LimitError(f"the model has more than {MAX_TERMS:,} terms")
        if is_too_large(coefficient):
            raise LimitError(f"a coefficient here is larger than {MAX_MAGNITUDE:g}; rescale the model")
        terms[monomial] = coefficient

    def put(self, terms: Terms, monomial: Monomial, number: Number) -> None:
        """As `add`, and quicker, for a short monomial and a number that `number_from` has checked."""
        if monomial in terms or self._terms == MAX_TERMS:
            self.add(terms, monomial, number)
        else:
            self._terms += 1
            terms[monomial] = number

    def constrain(self, terms: Terms, lower: Number, upper: Number, name: str) -> None:
        check_constraints((number := len(self.constraints)) + 1)
        if _is_empty(lower, upper):
            what = f"constraint {shown(name)}" if name else f"constraint {number + 1}"
            if self._is_infeasible(what, lower, upper, is_binding=number not in self.conditions):
                self.constraints.append(_never(name))
                return
            lower, upper = upper, lower
        self.constraints.append(Constraint(Polynomial(terms), lower, upper, name))

    def _is_infeasible(self, what: str, lower: Number, upper: Number, is_binding: bool = True) -> bool:
        """For ends that cross. They are forgiven if the last digits of rounded numbers account for it."""
        is_beyond = is_infinite(lower) or is_infinite(upper)
        ends = f"[{float(lower):.15g}, {float(upper):.15g}]"
        fact = f"{what} must lie in {ends}" + " (in LP and MPS files, 1e20 or more is infinite)" * is_beyond
        if not self._may_cross:
            raise ModelError(f"crossed bounds: {fact}; correct them")
        if not is_beyond and lower - upper <= error_of(lower) + error_of(upper):
            self.remark("swapped", f"The bounds of {what} cross only in their last digits, and are swapped.")
            return False
        if is_binding:
            self.remark("crossed", f"The model has crossed bounds: {fact}.")
        return True

    def counted(self, terms: Terms) -> Terms:
        """For terms that did not come through `add`."""
        self.operations.budget.keep(len(terms))
        if any(map(is_too_large, terms.values())):
            raise LimitError(f"a coefficient here is larger than {MAX_MAGNITUDE:g}; rescale the model")
        return terms

    def finish(self, place_of: Callable[[int], Place]) -> Problem:
        if not self.columns:
            raise ModelError("the model has no variables; it needs at least one", place_of(0))
        switches, variables = {index for index, _, _ in self.conditions.values()}, []
        for index, column in enumerate(self.columns):
            try:
                variables.append(self._variable(index, column, index in switches))
            except ModelError as error:
                raise located(error, place_of(column.at)) from None
        for row, (index, value, at) in self.conditions.items():
            try:
                self.operations.only_if(row, indicated(variables[index], index, value))
            except ModelError as error:
                raise located(error, place_of(at)) from None
        objective = Polynomial(self.objective)
        remarks = tuple(map(Remark, self.remarks.values()))
        if self._has_large_side and "infinity" not in self.remarks:
            text = "Bounds and sides of 1e20 or more are read as infinite, as solvers read them."
            remarks += (Remark(text, tuple(range(len(variables))), SOLVER_INFINITY),)
        problem = Problem(
            tuple(variables),
            objective,
            tuple(self.constraints),
            self.sense,
            self.start,
            self.name,
            remarks=remarks,
        )
        return self.operations.finish(problem, place_of)

    def _variable(self, index: int, column: Column, is_switch: bool) -> Variable:
        name, lower, upper, kind = column.name, column.lower, column.upper, column.kind
        if kind is Kind.INTEGER and lower == 0 and upper == 1:
            kind = Kind.BINARY
        if is_switch and kind is not Kind.BINARY and not (kind is Kind.INTEGER and lower >= 0 and upper <= 1):
            kind = Kind.BINARY
            self.remark(
                "switch",
                f"{shown(name)} is the condition of a row, so it is read as binary, as in CPLEX; "
                "Gurobi may give it other values.",
            )
        variable = Variable(name, lower, upper, kind)
        is_empty = _is_empty(variable.lower, variable.upper)
        if column.is_semicontinuous:
            if is_empty and self._may_cross:
                self.remark("off", f"The bounds of the semi-continuous {shown(name)} cross, so it is 0.")
                return replace(variable, lower=0, upper=0)
            if variable.upper < 0 and self._may_cross:
                text = f"The semi-continuous {shown(name)} is negative or 0, as in Gurobi; CPLEX excludes 0."
                self.remark("negative", text)
        if is_empty:
            # No part of the solver has to know an empty box: a row that never holds says the same.
            if self._is_infeasible(f"variable {shown(name)}", variable.lower, variable.upper):
                self.constraints.append(_never(f"{name}_bounds"))
                return Variable(name, kind=kind)
            variable = Variable(name, variable.upper, variable.lower, kind)
        return self.operations.semicontinuous(index, variable) if column.is_semicontinuous else variable


def _never(name: str) -> Constraint:
    return Constraint(Polynomial(), lower=1, name=name)


def _is_empty(lower: Number, upper: Number) -> bool:
    """Comparing a fraction with an infinite float would be slow."""
    if isinstance(lower, float) and math.isinf(lower):
        return lower > 0 or (isinstance(upper, float) and upper == lower)
    if isinstance(upper, float) and math.isinf(upper):
        return upper < 0
    return lower is not upper and lower > upper
