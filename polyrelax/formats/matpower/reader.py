"""A MATPOWER case as its AC optimal power flow, in rectangular voltages and per unit.

Stored certificates number the variables and rows, and old checkpoints know them by a hash of their doubles.
So their order stays, and so does the order of the operations on doubles.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from polyrelax.formats.matpower.branches import arc, flow_coefficients, stays_acute, turn
from polyrelax.formats.matpower.case import Case, Row
from polyrelax.formats.matpower.costs import add_cost, require_finite
from polyrelax.formats.matpower.matrices import quotient, whole
from polyrelax.formats.reading import Draft, Request, Terms
from polyrelax.model.complex import part_names
from polyrelax.model.errors import LimitError, ModelError
from polyrelax.model.polynomial import Polynomial, is_infinite
from polyrelax.model.precision import Number, reads_doubles
from polyrelax.model.problem import Constraint, Kind, Problem
from polyrelax.parse.arithmetic import is_too_large
from polyrelax.parse.source import Source

_REFERENCE, _ISOLATED = 3, 4


class _Bus(NamedTuple):
    """The numbers of its voltage's two parts, and its balances of active and of reactive power."""

    real: int
    imaginary: int
    balances: tuple[Terms, Terms]
    loads: tuple[Number, Number]
    lowest: Number
    highest: Number


def _product(near: _Bus, far: _Bus, real: Number, imaginary: Number, negated: Number) -> Terms:
    """The real part of (real + j imaginary) V conj(V'), where `negated` is -imaginary."""
    a, b, c, d = near.real, near.imaginary, far.real, far.imaginary
    if a < c:
        return {(a, c): real, (b, d): real, (b, c): negated, (a, d): imaginary}
    return {(c, a): real, (d, b): real, (c, b): negated, (d, a): imaginary}


def _square(bus: _Bus, weight: Number) -> Terms:
    return {(bus.real, bus.real): weight, (bus.imaginary, bus.imaginary): weight}


def _require_moderate(*numbers: Number) -> None:
    if any(map(is_too_large, numbers)):
        raise OverflowError


class _Network:
    def __init__(self, case: Case) -> None:
        self._case, self._draft = case, Draft()
        self._buses: dict[int, _Bus | None] = {}
        self._one: Number = 1.0 if reads_doubles() else 1
        given = [value for row in case.rows("baseMVA", 1) for value in row.values]
        if len(given) != 1 or not 0 < given[0] < math.inf:
            raise case.error("baseMVA must be one positive number", "baseMVA")
        self._base = given[0]
        self._leaders: dict[int, tuple[int, Number]] = {}
        # The place of the row that is being read.
        self._at = 0

    def problem(self) -> Problem:
        source, draft = self._case.source, self._draft
        try:
            self._build()
        except ModelError as error:
            raise source.locate(error, self._at) from None
        except ArithmeticError:
            raise LimitError("the numbers here are too large or too small", source.place(self._at)) from None
        draft.name = self._case.name
        for text in self._case.remarks:
            draft.remark(text, text)
        return draft.finish(source.place)

    def _build(self) -> None:
        case = self._case
        buses, branches = case.rows("bus", 13), case.rows("branch", 11)
        self._leaders = self._leading_references(buses, branches)
        for row in buses:
            self._at = row.at
            self._add_bus(row.values)
        self._add_priced("gen", 10, "gencost", self._add_generator, 2)
        for number, row in enumerate(branches, 1):
            self._at = row.at
            self._add_branch(number, row.values)
        if case.has_entries("dcline"):
            self._add_priced("dcline", 17, "dclinecost", self._add_dc_line, 1)
        if not case.has_entries("gencost") and not self._draft.objective:
            case.remarks.append("The case has no costs, so every feasible point is optimal.")
        for number, bus in self._buses.items():
            if bus:
                self._add_row(bus.balances[0], bus.loads[0], bus.loads[0], f"active[{number}]", True)
                self._add_row(bus.balances[1], bus.loads[1], bus.loads[1], f"reactive[{number}]", True)

    def _add_priced(
        self, table: str, width: int, costs: str, add: Callable[[int, list[Number]], Sequence[int]], most: int
    ) -> None:
        """`add` gives the powers of a row that may have a cost, of which there are at `most` so many."""
        case = self._case
        rows, prices = case.rows(table, width), case.rows(costs, 4) if case.has_entries(costs) else []
        if len(prices) not in (0, len(rows), most * len(rows)):
            needed = "one or two" if most == 2 else "one"
            raise case.error(
                f"{costs} has {len(prices)} rows, but needs {needed} for each of {len(rows)} in {table}",
                costs,
            )
        for number, row in enumerate(rows, 1):
            self._at = row.at
            for power, price in zip(add(number, row.values), prices[number - 1 :: len(rows)], strict=False):
                self._at = price.at
                add_cost(self._draft, power, price, self._base)

    def _per_unit(self, value: Number) -> Number:
        return quotient(value, self._base)

    def _variable(self, name: str, lower: Number, upper: Number, start: float = 0.0) -> int:
        column = self._draft.columns[index := self._draft.column(name)]
        column.lower, column.upper, column.at = lower, upper, self._at
        self._draft.start[index] = start
        return index

    def _power(self, name: str, lower: Number, upper: Number) -> int:
        """From its limits in MW or MVAr."""
        if lower > upper:
            raise ModelError(f"crossed bounds: {name} must lie in [{float(lower):g}, {float(upper):g}]")
        lower, upper = self._per_unit(lower), self._per_unit(upper)
        _require_moderate(*(finite := [end for end in (lower, upper) if not is_infinite(end)]))
        start = float(lower + upper) / 2 if len(finite) == 2 else float(min(max(0, lower), upper))
        return self._variable(name, lower, upper, start)

    def _add_row(self, terms: Terms, lower: Number, upper: Number, name: str, is_full: bool = False) -> None:
        """For a row whose numbers and sides have been checked. `is_full` spares the search for zeros."""
        self._draft.operations.budget.keep(len(terms))
        body = Polynomial(None if is_full else terms)
        if is_full:
            body.terms = terms
        self._draft.constraints.append(Constraint(body, lower, upper, name))

    def _leading_references(self, buses: list[Row], branches: list[Row]) -> dict[int, tuple[int, Number]]:
        """For each reference bus at another angle than the first of its island: that bus, and the gap."""
        references = [row for row in buses if row.values[1] == _REFERENCE]
        if len({row.values[8] for row in references}) < 2:
            return {}
        parent = {row.values[0]: row.values[0] for row in buses if row.values[1] != _ISOLATED}

        def island(bus: Number) -> Number:
            while parent[bus] != bus:
                parent[bus] = parent[parent[bus]]
                bus = parent[bus]
            return bus

        for values, _ in branches:
            if values[10] > 0 and values[0] in parent and values[1] in parent:
                parent[island(values[0])] = island(values[1])
        firsts: dict[Number, list[Number]] = {}
        leaders = {}
        for values, self._at in references:
            first, number = firsts.setdefault(island(values[0]), values), whole(values[0], "a bus number")
            require_finite(values[8])
            if gap := values[8] - first[8]:
                leaders[number] = int(first[0]), gap
        return leaders

    def _add_bus(self, values: list[Number]) -> None:
        number, kind, loads = whole(values[0], "a bus number"), values[1], values[2:6]
        highest, lowest = values[11:13]
        if number in self._buses:
            raise ModelError(f"bus {number} is listed twice")
        if kind not in (1, 2, _REFERENCE, _ISOLATED):
            raise ModelError(f"a bus has the type 1, 2, 3 or 4, not {float(kind):g}")
        self._buses[number] = None
        if kind == _ISOLATED:
            return
        require_finite(*loads, lowest)
        top, bottom = float(highest), max(float(lowest), 0.0)
        if (bottom >= top and max(lowest, 0) > highest) or 1e50 < top < math.inf or bottom > 1e50:
            raise ModelError(f"bus {number} has Vmax {top:g} and Vmin {float(lowest):g}; correct them")
        active, reactive, conductance, susceptance = loads = list(map(self._per_unit, loads))
        _require_moderate(*loads)
        names, lowest, below = part_names(f"V[{number}]"), lowest if bottom else max(lowest, 0), -highest
        is_real = kind == _REFERENCE and number not in self._leaders
        real = self._variable(names[0], lowest if is_real else below, highest, min(max(1.0, bottom), top))
        imaginary = self._variable(names[1], *((0, 0) if is_real else (below, highest)))
        bus = self._buses[number] = _Bus(real, imaginary, ({}, {}), (active, reactive), lowest, highest)
        for balance, weight in zip(bus.balances, (-conductance, susceptance), strict=True):
            if weight:
                balance.update(_square(bus, weight))
        self._add_row(_square(bus, 1), lowest * lowest, highest * highest, f"voltage[{number}]", True)
        if number in self._leaders:
            leader, gap = self._leaders[number]
            # The product with a voltage that may be 0 would leave the angle free.
            first = self._buses[leader]
            self._fix_angle(f"reference[{number}]", bus, first if first and first.lowest else None, gap)

    def _fix_angle(self, name: str, bus: _Bus, other: _Bus | None, degrees: Number) -> None:
        """Puts V conj(V') on a ray, or V itself if there is no other bus."""
        cos, sin = turn(degrees)
        for label, real, imaginary, upper in ((name, sin, cos, 0), (f"ray_{name}", cos, -sin, math.inf)):
            terms: Terms = {(bus.real,): real, (bus.imaginary,): -imaginary}
            if other:
                terms = _product(bus, other, real, imaginary, -imaginary)
            self._add_row(terms, 0, upper, label)

    def _bus(self, number: Number) -> _Bus | None:
        """None if it is isolated."""
        if (number := whole(number, "a bus number")) not in self._buses:
            raise ModelError(f"there is no bus {number}")
        return self._buses[number]

    def _add_generator(self, number: int, values: list[Number]) -> Sequence[int]:
        """The variables of its active and its reactive power, or none if it is out of service."""
        if (bus := self._bus(values[0])) is None or values[7] <= 0:
            return ()
        (q_max, q_min), (p_max, p_min) = values[3:5], values[8:10]
        p, q = self._power(f"Pg[{number}]", p_min, p_max), self._power(f"Qg[{number}]", q_min, q_max)
        bus.balances[0][p,] = bus.balances[1][q,] = 1
        if not p_max and p_min and (q_min or q_max):
            if q_min and q_max:
                raise ModelError("this is a dispatchable load (Pmin < 0 = Pmax), so Qmin or Qmax must be 0")
            require_finite(p_min, q_min, q_max)
            _require_moderate(slope := quotient(q_min or q_max, p_min))
            self._add_row({(q,): 1, (p,): -slope}, 0, 0, f"power_factor[{number}]")
        if len(values) > 11 and values[10] != values[11]:
            self._add_capability(number, p, q, values)
        return p, q

    def _add_capability(self, number: int, p: int, q: int, values: list[Number]) -> None:
        """The reactive power lies between two lines, which are given at the active powers Pc1 and Pc2."""
        if len(values) < 16:
            raise ModelError("a capability curve needs the columns 11 to 16 of gen")
        require_finite(*values[10:16])
        if len({*values[3:5], *values[12:16]}) == 1:
            return
        left, right, low_left, high_left, low_right, high_right = map(self._per_unit, values[10:16])
        if left > right or (high_left <= low_left and high_right <= low_right):
            raise ModelError("a capability curve needs Pc1 below Pc2, and Qcmin below Qcmax at one of them")
        for name, sign, start, end in (("min", 1, low_left, low_right), ("max", -1, high_left, high_right)):
            slope = quotient(end - start, right - left)
            _require_moderate(slope, level := start - slope * left)
            terms: Terms = {(q,): sign, (p,): -sign * slope}
            self._add_row(terms, sign * level, math.inf, f"capability_{name}[{number}]")

    def _add_dc_line(self, number: int, values: list[Number]) -> Sequence[int]:
        """The variable of the power that it draws at its from end, or none if it is out of service."""
        first, second = self._bus(values[0]), self._bus(values[1])
        if values[2] <= 0 or first is None or second is None:
            return ()
        (least, most), (fixed_loss, share_lost) = values[9:11], values[15:17]
        require_finite(fixed_loss, share_lost)
        if least > most:
            raise ModelError("Pmin is above Pmax")
        # MATPOWER applies a limit at the end that sends, which is the to end if the limit is negative.
        drawn = self._power(
            f"Pdcf[{number}]", least if least >= 0 else -math.inf, most if most >= 0 else math.inf
        )
        given = self._power(
            f"Pdct[{number}]", least if least < 0 else -math.inf, most if most < 0 else math.inf
        )
        first.balances[0][drawn,], second.balances[0][given,] = -1, 1
        first.balances[1][self._power(f"Qdcf[{number}]", *values[11:13]),] = 1
        second.balances[1][self._power(f"Qdct[{number}]", *values[13:15]),] = 1
        _require_moderate(loss := self._per_unit(fixed_loss))
        self._add_row({(drawn,): 1 - share_lost, (given,): -1}, loss, loss, f"dcline[{number}]")
        return (drawn,)

    def _add_branch(self, number: int, values: list[Number]) -> None:
        start, end, resistance, reactance, charging, rating, _, _, tap, shift, status = values[:11]
        first, second = self._bus(start), self._bus(end)
        if status < 0:
            raise ModelError("a branch has the status 1 in service and 0 out of service")
        if not status or first is None or second is None:
            return
        require_finite(resistance, reactance, charging, tap, shift)
        if first is second or not (resistance or reactance) or rating < 0:
            raise ModelError(
                "a branch needs two different buses, an impedance other than 0, and a rating of 0 or more"
            )
        ends = flow_coefficients(resistance, reactance, charging, tap or self._one, shift)
        _require_moderate(*ends[0][:4], *(() if ends[0] is ends[1] else ends[1][:4]))
        limit = self._per_unit(rating) or math.inf
        if not is_infinite(limit):
            _require_moderate(limit)
        below, squared = -limit, limit * limit if float(limit) < 1e50 else None
        for side, near, far, (p, q, c, s, minus_c, minus_s) in zip(
            "ft", (first, second), (second, first), ends, strict=True
        ):
            square: Terms = {}
            is_full = all((p, q, c, s))
            for name, own, mutual, balance in (
                (f"P{side}[{number}]", p, _product(near, far, c, s, minus_s), near.balances[0]),
                (f"Q{side}[{number}]", q, _product(near, far, s, minus_c, c), near.balances[1]),
            ):
                flow = self._variable(name, below, limit)
                self._add_row({(flow,): -1, **_square(near, own), **mutual}, 0, 0, f"flow_{name}", is_full)
                balance[flow,], square[flow, flow] = -1, 1
            if squared is not None:
                self._add_row(square, -math.inf, squared, f"rating_{side}[{number}]", True)
        if len(values) < 13 or not (allowed := arc(values[11], values[12])):
            return
        least, most = allowed
        # The rating may rule out so much of a wide arc that the rest is convex.
        is_plain = most - least > 180 and tap >= 0 and -90 <= shift <= 90
        if is_plain and stays_acute(resistance, reactance, charging, limit, second.lowest):
            if least <= shift - 90 and most >= shift + 90:
                return
            if least < shift + 90 and most > shift - 90:
                least, most = max(least, shift - 90), min(most, shift + 90)
        self._limit_angle(number, first, second, least, most)

    def _limit_angle(self, number: int, first: _Bus, second: _Bus, least: Number, most: Number) -> None:
        """Each limit is a half-plane for V conj(V'). A narrow arc lies in both, and a wide one in either."""
        if least == most:
            self._fix_angle(f"angle[{number}]", first, second, least)
            return
        cos, sin = turn(least)
        above = _product(first, second, -sin, -cos, cos)
        cos, sin = turn(most)
        below = _product(first, second, sin, cos, -cos)
        floor: Number = 0
        if most - least > 180:
            if is_infinite(reach := first.highest * second.highest):
                raise ModelError("angle limits more than 180 degrees apart need a finite Vmax at both ends")
            # At 1, the lower limit's half-plane is the one that holds.
            side = self._variable(f"side[{number}]", 0, 1, float(least + most > 0))
            self._draft.columns[side].kind = Kind.INTEGER
            above[side,], below[side,], floor = -reach, reach, -reach
        self._add_row(above, floor, math.inf, f"angmin[{number}]")
        self._add_row(below, 0, math.inf, f"angmax[{number}]")


def read_matpower(text: str, request: Request) -> Problem:
    return _Network(Case(Source(request.source, text))).problem()
