"""A MATPOWER case as the AC optimal power flow of PGLib-OPF, in rectangular voltages and per unit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from polyrelax.formats.matpower_tables import Case, Row
from polyrelax.formats.reading import Draft, Request, Terms, located
from polyrelax.model.complex import part_names
from polyrelax.model.errors import LimitError, ModelError
from polyrelax.model.limits import MAX_DEGREE, MAX_MAGNITUDE
from polyrelax.model.polynomial import Number, size_of
from polyrelax.model.problem import Problem
from polyrelax.parse.source import Source

_REFERENCE, _ISOLATED = 3, 4
_PIECEWISE, _POLYNOMIAL = 1, 2
# Each of these would add variables, constraints or costs.
_EXTENSIONS = ("dcline", "A", "N", "if.map", "reserves.zones", "storage", "switch")


class _Bus(NamedTuple):
    """The numbers of its voltage's two parts, and its balances of active and of reactive power."""

    real: int
    imaginary: int
    balances: tuple[Terms, Terms]
    loads: tuple[Number, Number]


def _finite(*values: Number) -> None:
    if any(map(math.isinf, values)):
        raise ModelError("only a limit may be Inf")


def _whole(value: Number, what: str) -> int:
    if math.isinf(value) or value != int(value):
        raise ModelError(f"{what} must be a whole number, not {float(value):g}")
    return int(value)


class _Network:
    def __init__(self, case: Case, exact: bool) -> None:
        self._case, self._draft = case, Draft()
        self._number = Fraction if exact else float
        self._buses: dict[int, _Bus | None] = {}
        with self._at(case.fields["baseMVA"].at if "baseMVA" in case.fields else 0):
            given = [value for row in case.rows("baseMVA", 1) for value in row.values]
            if len(given) != 1 or not 0 < given[0] < math.inf:
                raise ModelError("baseMVA must be one positive number")
        self._base = self._number(given[0])

    @contextmanager
    def _at(self, at: int) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            raise error if error.place else located(error, self._case.source.place(at)) from None
        except ArithmeticError:
            raise LimitError(
                "the numbers here are too large or too small", self._case.source.place(at)
            ) from None

    def problem(self) -> Problem:
        case, draft = self._case, self._draft
        for name in filter(case.has_entries, _EXTENSIONS):
            raise case.source.error(
                f"mpc.{name} is not supported; the model is PGLib's", case.fields[name].at
            )
        for row in case.rows("bus", 13):
            with self._at(row.at):
                self._add_bus(row)
        generators, prices = list(case.rows("gen", 10)), list(case.rows("gencost", 4))
        if len(prices) not in (len(generators), 2 * len(generators)):
            message = (
                f"gencost has {len(prices)} rows, but needs one or two for each of {len(generators)} in gen"
            )
            raise case.source.error(message, case.fields["gencost"].at)
        for number, row in enumerate(generators, 1):
            with self._at(row.at):
                powers = self._add_generator(number, row)
            for power, price in zip(powers, prices[number - 1 :: len(generators)], strict=False):
                with self._at(price.at):
                    self._add_cost(power, price)
        for number, row in enumerate(case.rows("branch", 11), 1):
            with self._at(row.at):
                self._add_branch(number, row)
        for number, bus in self._buses.items():
            for kind, terms, load in (
                zip(("active", "reactive"), bus.balances, bus.loads, strict=True) if bus else ()
            ):
                draft.constrain(terms, load, load, f"{kind}[{number}]")
        draft.name = case.name
        return draft.finish(case.source.place)

    def _variable(self, name: str, lower: Number, upper: Number, at: int, start: Number = 0) -> int:
        if any(MAX_MAGNITUDE < size_of(end) < math.inf for end in (lower, upper)):
            raise OverflowError
        column = self._draft.columns[index := self._draft.column(name)]
        column.lower, column.upper, column.at = lower, upper, at
        self._draft.start[index] = float(min(max(start, lower), upper))
        return index

    def _add_product(self, terms: Terms, first: _Bus, second: _Bus, real: Number, imaginary: Number) -> None:
        """Adds the real part of (real + j imaginary) times the first voltage and the second's conjugate."""
        pairs = [(first.real, second.real, real), (first.imaginary, second.imaginary, real)]
        if first is not second:
            pairs += (first.imaginary, second.real, -imaginary), (first.real, second.imaginary, imaginary)
        for i, j, coefficient in pairs:
            self._draft.add(terms, (min(i, j), max(i, j)), coefficient)

    def _add_bus(self, row: Row) -> None:
        number, kind, *loads = row.values[:6]
        highest, lowest = row.values[11:13]
        if (number := _whole(number, "a bus number")) in self._buses:
            raise ModelError(f"bus {number} is listed twice")
        if kind not in (1, 2, _REFERENCE, _ISOLATED):
            raise ModelError(f"a bus has the type 1, 2, 3 or 4, not {float(kind):g}")
        self._buses[number] = None
        if kind == _ISOLATED:
            return
        _finite(*loads, lowest)
        if max(lowest, 0) > highest or 1e50 < highest < math.inf:
            raise ModelError(
                f"bus {number} has Vmax {float(highest):g} and Vmin {float(lowest):g}; correct them"
            )
        active, reactive, conductance, susceptance = (value / self._base for value in loads)
        names, lowest, is_reference = part_names(f"V[{number}]"), max(lowest, 0), kind == _REFERENCE
        real = self._variable(
            names[0], lowest if is_reference else -highest, highest, row.at, min(max(1, lowest), highest)
        )
        reach = 0 if is_reference else highest
        bus = self._buses[number] = _Bus(
            real, self._variable(names[1], -reach, reach, row.at), ({}, {}), (active, reactive)
        )
        size: Terms = {}
        for terms, weight in zip((size, *bus.balances), (1, -conductance, susceptance), strict=True):
            self._add_product(terms, bus, bus, weight, 0)
        self._draft.constrain(size, lowest * lowest, highest * highest, f"voltage[{number}]")

    def _bus(self, number: Number) -> _Bus | None:
        """None if it is isolated."""
        if (whole := _whole(number, "a bus number")) not in self._buses:
            raise ModelError(f"there is no bus {whole}")
        return self._buses[whole]

    def _add_generator(self, number: int, row: Row) -> list[int]:
        """The variables of its active and its reactive power, or none if it is out of service."""
        values, bus = row.values, self._bus(row.values[0])
        if values[7] <= 0 or bus is None:
            return []
        if len(values) > 11 and values[10] != values[11]:
            raise ModelError("a capability curve (Pc1, Pc2) is not supported; the model is PGLib's")
        powers = []
        for name, upper, lower, balance in zip(
            "PQ", (values[8], values[3]), (values[9], values[4]), bus.balances, strict=True
        ):
            ends = lower / self._base, upper / self._base
            middle = 0 if any(map(math.isinf, ends)) else sum(ends) / 2
            powers.append(self._variable(f"{name}g[{number}]", *ends, row.at, middle))
            balance[powers[-1],] = 1
        return powers

    def _add_cost(self, power: int, row: Row) -> None:
        draft, (model, _, _, count, *numbers) = self._draft, row.values
        if model not in (_PIECEWISE, _POLYNOMIAL):
            raise ModelError(f"a cost has the model 1 or 2, not {float(model):g}")
        needed = _whole(count, "the length of a cost") * (2 if model == _PIECEWISE else 1)
        if not (4 if model == _PIECEWISE else 0) <= needed <= len(numbers) or (
            model == _POLYNOMIAL and needed > MAX_DEGREE
        ):
            raise ModelError(f"this cost has the length {float(count):g}, which its numbers do not fit")
        _finite(*(numbers := numbers[:needed]))
        if model == _POLYNOMIAL:
            for degree, coefficient in enumerate(reversed(numbers)):
                draft.add(
                    draft.objective, (power,) * degree, coefficient * self._base**degree if coefficient else 0
                )
            return
        points = [(x / self._base, y) for x, y in zip(numbers[::2], numbers[1::2], strict=True)]
        if any(left[0] >= right[0] for left, right in pairwise(points)):
            raise ModelError("the powers of a piecewise-linear cost must rise")
        slopes = [(y2 - y1) / (x2 - x1) for (x1, y1), (x2, y2) in pairwise(points)]
        if any(right < left - 1e-9 * size_of(left) for left, right in pairwise(slopes)):
            raise ModelError("a piecewise-linear cost must be convex, as in MATPOWER")
        name = draft.columns[power].name
        draft.objective[(cost := self._variable(f"cost_{name}", -math.inf, math.inf, row.at),)] = 1
        for piece, (slope, (x, y)) in enumerate(zip(slopes, points, strict=False), 1):
            if max(size_of(slope), size_of(slope * x)) > MAX_MAGNITUDE:
                raise OverflowError
            draft.constrain(
                {(cost,): 1, (power,): -slope}, y - slope * x, math.inf, f"piece_{name[:-1]},{piece}]"
            )

    def _turn(self, degrees: Number) -> tuple[Number, Number]:
        angle = math.radians(degrees)
        return self._number(round(math.cos(angle), 16)), self._number(round(math.sin(angle), 16))

    def _add_branch(self, number: int, row: Row) -> None:
        start, end, resistance, reactance, charging, rating, _, _, ratio, shift, status = row.values[:11]
        first, second = self._bus(start), self._bus(end)
        if status <= 0 or first is None or second is None:
            return
        _finite(resistance, reactance, charging, ratio, shift)
        if first is second or not (resistance or reactance) or rating < 0:
            raise ModelError(
                "a branch needs two different buses, an impedance other than 0, and a rating of 0 or more"
            )
        impedance, tap, (cos, sin) = (
            self._number(resistance**2 + reactance**2),
            self._number(ratio or 1),
            self._turn(shift),
        )
        # The conjugate of the admittance is g + jb.
        g, b, limit = resistance / impedance, reactance / impedance, rating / self._base or math.inf
        for side, near, far, own, turn in (("f", first, second, tap**-2, -sin), ("t", second, first, 1, sin)):
            mutual = -(g * cos - b * turn) / tap, -(g * turn + b * cos) / tap
            parts = (g * own, *mutual), ((b - charging / self._number(2)) * own, mutual[1], -mutual[0])
            square: Terms = {}
            for name, (itself, real, imaginary), balance in zip("PQ", parts, near.balances, strict=True):
                flow = self._variable(f"{name}{side}[{number}]", -limit, limit, row.at)
                terms: Terms = {(flow,): -1}
                self._add_product(terms, near, near, itself, 0)
                self._add_product(terms, near, far, real, imaginary)
                self._draft.constrain(terms, 0, 0, f"flow_{name}{side}[{number}]")
                balance[flow,], square[flow, flow] = -1, 1
            if limit < 1e50:
                self._draft.constrain(square, -math.inf, limit * limit, f"rating_{side}[{number}]")
        if len(row.values) >= 13:
            self._limit_angle(number, first, second, *row.values[11:13])

    def _limit_angle(self, number: int, first: _Bus, second: _Bus, least: Number, most: Number) -> None:
        """Two half-planes for the product of the voltages. Angles that differ by 360 degrees are the same."""
        if least > most:
            raise ModelError("angmin is above angmax")
        if least == most == 0 or most - least >= 360 or (least <= -360 and most >= 360):
            return
        if not 0 < most - least <= 180:
            raise ModelError(
                "angle limits must be more than 0 and at most 180 degrees apart, or 360 for none"
            )
        for name, degrees, sign in (("angmin", least, -1), ("angmax", most, 1)):
            (cos, sin), terms = self._turn(degrees), Terms()
            self._add_product(terms, first, second, sign * sin, sign * cos)
            self._draft.constrain(terms, 0, math.inf, f"{name}[{number}]")


def read_matpower(text: str, request: Request) -> Problem:
    return _Network(Case(Source(request.source, text)), True).problem()
