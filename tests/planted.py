"""Seeded problems whose optimum is known by construction, and a judge that uses exact arithmetic.

Each objective is its optimum plus terms that are nonnegative where feasible, and zero at a planted point.
"""

import math
from fractions import Fraction

import numpy as np

from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Constraint, Kind, Problem, Sense, Variable

INF = math.inf
const, unknown = Polynomial.constant, Polynomial.variable


class Draft:
    def __init__(self, rng):
        self.rng, self.variables, self.point, self.rows = rng, [], [], []
        self.excess = Polynomial()

    def whole(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def pick(self, *choices):
        return choices[self.whole(0, len(choices) - 1)]

    def power(self, low, high):
        return Fraction(10) ** self.whole(low, high)

    def small(self):
        return Fraction(self.whole(-30, 30), 10)

    def add(self, at, lower=-INF, upper=INF, kind=Kind.REAL):
        """A new variable, as its distance from the planted value."""
        self.variables.append(Variable(f"x{len(self.point)}", lower, upper, kind))
        self.point.append(at)
        return unknown(len(self.point) - 1) - const(at)

    def boxed(self, count):
        ats = [self.small() for _ in range(count)]
        return [self.add(at, at - self.whole(0, 3), at + self.whole(1, 3)) for at in ats]

    def vanishing(self, moves, degree, terms=3):
        """A random polynomial that is zero at the planted point."""
        total = Polynomial()
        for _ in range(terms):
            term = const(Fraction(self.pick(-1, 1) * self.whole(1, 20), 10))
            for _ in range(self.whole(1, degree)):
                term *= self.pick(*moves)
            total += term
        return total

    def squares(self, moves, degree, count=None):
        for _ in range(count or self.whole(1, len(moves) + 1)):
            self.excess += self.vanishing(moves, degree) ** 2

    def active_row(self, body, weight=1):
        """body >= 0, and part of the objective."""
        self.rows.append(Constraint(body, 0, self.pick(INF, INF, 0)))
        self.excess += body.scaled(weight * Fraction(self.whole(0, 20), 10))


def free(d):
    moves = [d.add(d.small()) for _ in range(d.whole(1, 3))]
    d.squares(moves, d.whole(1, 2))
    if d.pick(0, 1):
        d.active_row(d.vanishing(moves, 2))


def half_bounded(d):
    moves = []
    for _ in range(d.whole(2, 4)):
        at, slack, sign = d.small(), d.pick(0, 0, 1, 5), d.pick(-1, 1)
        moves.append(d.add(at, *((at - slack, INF) if sign > 0 else (-INF, at + slack))))
        d.excess += moves[-1].scaled(sign * d.whole(0, 2) * (not slack))
    d.squares(moves, d.whole(1, 2))
    for _ in range(d.whole(0, 2)):
        d.active_row(d.vanishing(moves, d.whole(1, 2)))


def far(d):
    ats = [d.whole(-9, 9) * d.power(2, 7) + d.small() for _ in range(d.whole(1, 3))]
    reach = d.pick(INF, 3, 10**8)
    moves = [d.add(at, at - reach, at + reach) for at in ats]
    d.squares(moves, d.whole(1, 2), len(moves))
    d.active_row(d.vanishing(moves, 2))


def deep_well(d):
    """Shallow near the origin, and zero only far along a narrow valley. Half ask for a point in it."""
    at, power = d.whole(1, 9) * d.power(1, 4), d.pick(1, 2)
    dx, _ = d.add(at), d.add(at**power)
    x, y = unknown(0), unknown(1)
    slope = dx**2 * (x**2 + const(d.power(-4, 0))) if d.pick(0, 1) else dx**2
    well = ((y - x**power) ** 2).scaled(d.power(0, 6)) + slope.scaled(d.power(-2, 0) / at**2)
    if d.pick(0, 1):
        d.excess = well
    else:
        d.rows.append(Constraint(well, -INF, well.constant_term / 2))


def cancelling(d):
    value, weight, power = d.whole(1, 9) * 10 ** d.whole(4, 8), 10 ** d.whole(0, 6), d.pick(2, 2, 3)
    for index in range(2):
        kind, by_row = d.pick(Kind.REAL, Kind.INTEGER), d.pick(0, 1)
        d.add(value, *((0, 2 * value) if by_row else (value, value)), kind)
        d.rows += [Constraint(unknown(index), value, value)] * by_row
    at, sign = d.whole(1, 900), d.pick(-1, 1)
    move = d.add(at, 0, 1000, d.pick(Kind.REAL, Kind.INTEGER)).scaled(sign)
    d.rows.append(Constraint((unknown(0) ** power - unknown(1) ** power).scaled(weight) + move, 0, INF))
    d.excess += move


def big_m(d):
    """Each flow needs its switch, which costs less than doing without the flow."""
    for _ in range(d.whole(1, 3)):
        big, need = d.power(3, 9), d.whole(1, 9) * d.power(-2, 1)
        flow, switch = d.add(need, 0, d.pick(INF, big)), d.add(1, kind=Kind.BINARY)
        d.rows.append(Constraint(flow + const(need) - (switch + const(1)).scaled(big), -INF, 0))
        d.excess += (flow**2).scaled(d.whole(2, 5) / need**2) + switch


def wide_coefficients(d):
    units = [d.power(-3, 3) for _ in range(d.whole(2, 3))]
    moves = [
        d.add(at := d.small() * unit, *d.pick((at - unit, at + 2 * unit), (-INF, INF))).scaled(1 / unit)
        for unit in units
    ]
    for _ in units:
        d.excess += (d.vanishing(moves, 2) ** 2).scaled(d.power(-6, 6))
    scale = d.power(-6, 6)
    d.active_row(d.vanishing(moves, 2).scaled(scale), 1 / scale)


def single_point(d):
    moves = d.boxed(2) if d.pick(0, 1) else [d.add(d.small()), d.add(d.small())]
    a, b = moves
    shapes = [
        [Constraint(a**2 + b**2, -INF, 0)],
        [Constraint((a - const(side)) ** 2 + b**2, -INF, 1) for side in (-1, 1)],
        [Constraint(body, 0, INF) for body in (a + b, a.scaled(Fraction(1, 3)) - b, -a)],
        [Constraint(b - a**2, 0, INF), Constraint(-b - a**4, 0, INF)],
    ]
    d.rows += d.pick(*shapes)
    d.excess += d.vanishing(moves, 2)


def free_integers(d):
    moves = [
        d.add(d.whole(-9, 9) * 10 ** d.pick(0, 0, 2, 5), kind=Kind.INTEGER) for _ in range(d.whole(1, 3))
    ]
    for move in moves:
        # No whole number lies between two neighbours.
        d.excess += (move * (move + const(d.pick(-1, 1)))).scaled(d.whole(0, 3))
    d.squares(moves, d.whole(1, 2))
    if d.pick(0, 1):
        d.active_row(d.vanishing(moves, 1))


def complementarity(d):
    moves = []
    for pair in range(d.whole(1, 2)):
        upper = d.pick(INF, 10, 10**6)
        moves += [d.add(0, 0, upper), d.add(Fraction(d.whole(0, 50), 10), 0, upper)]
        d.rows.append(Constraint(product := unknown(2 * pair) * unknown(2 * pair + 1), 0, 0))
        d.excess += moves[-2].scaled(d.whole(0, 2)) - product.scaled(d.whole(0, 5))
    d.squares(moves, 1)


def repeated_rows(d):
    moves = d.boxed(2) + [d.add(d.small()) for _ in range(d.whole(0, 2))]
    d.squares(moves, 1)
    bodies = [d.vanishing(moves, d.whole(1, 2)) for _ in range(2)]
    for body in bodies:
        d.active_row(body)
        copies = (body.scaled(d.pick(1, Fraction(1, 3), d.power(-4, 4))) for _ in range(2))
        d.rows += [Constraint(copy, 0, 0 if d.rows[-1].is_equality else INF) for copy in copies]
    d.rows.append(Constraint(bodies[0] + bodies[1], 0, INF))


def high_degree(d):
    count = d.whole(1, 3)
    moves = d.boxed(count) if d.pick(0, 1) else [d.add(d.small()) for _ in range(count)]
    d.excess += (d.vanishing(moves, 4, 2) + d.pick(*moves) ** 3) ** 2
    d.squares(moves, 2)
    d.active_row(d.vanishing(moves, 3) + d.pick(*moves) ** d.pick(5, 7))


FAMILIES = (
    *(free, half_bounded, far, deep_well, cancelling, big_m, wide_coefficients, single_point),
    *(free_integers, complementarity, repeated_rows, high_degree),
)
METHODS = (
    {"method": "auto"},
    {"method": "global"},
    {"method": "global", "polish": False},
    {"method": "lasserre"},
    {"method": "penalized"},
    {"method": "local"},
    {"method": "global", "relaxation": "lp", "polish": False},
)


def planted(seed):
    """The name of a family, one of its problems, and the optimum of that."""
    family, draft = FAMILIES[seed % len(FAMILIES)], Draft(np.random.default_rng([seed, 11]))
    family(draft)
    optimum, sense = draft.pick(0, 1, -7, Fraction(1001, 10)), draft.pick(*Sense)
    objective = draft.excess.scaled(sense.sign) + const(optimum)
    problem = Problem(tuple(draft.variables), objective, tuple(draft.rows), sense)
    assert objective.evaluate(draft.point) == optimum and broken_row(problem, draft.point) is None
    return family.__name__, problem, optimum


OPERATIONS = {
    "quotient": lambda parts, _: parts[0] / parts[1],
    "power": lambda parts, exponent: Fraction(math.sqrt(parts[0]) ** (2 * exponent)),
    "norm": lambda parts, _: Fraction(math.hypot(*parts)),
    "abs": lambda parts, _: abs(parts[0]),
    "max": lambda parts, _: max(parts),
    "min": lambda parts, _: min(parts),
}


def broken_row(problem, point):
    """The first bound or row that the point misses by more than docs/results.md allows."""
    for operator, operands, exponent in problem.algebraic.statement.operations if problem.algebraic else ():
        try:
            point = [*point, OPERATIONS[operator]([p.exactly().evaluate(point) for p in operands], exponent)]
        except (ValueError, ZeroDivisionError):
            return f"the domain of a {operator}"
    problem = problem.stated
    for variable, value in zip(problem.variables, point, strict=True):
        if not variable.lower - 1e-6 <= value <= variable.upper + 1e-6:
            return variable.name
        if variable.is_discrete and (value.denominator != 1 or abs(value) > 2**53):
            return variable.name
    for number, row in enumerate(problem.constraints):
        terms = [Fraction(c) * math.prod(point[v] for v in m) for m, c in row.body.terms.items()]
        numbers = [*row.body.terms.values(), row.lower, row.upper]
        is_exact = all(problem.variables[v].is_discrete for v in row.body.variables()) and not any(
            isinstance(number, float) and number % 1 > 0 for number in numbers
        )
        slack = 0 if is_exact else max([1, *map(abs, terms)]) / Fraction(10**6)
        if not row.lower - slack <= sum(terms) <= row.upper + slack:
            return problem.constraint_label(number)
    return None


def wrong_claim(problem, result, optimum):
    """What a result says that is false. Saying less than the truth is no fault."""
    sign, size = problem.sense.sign, max(abs(optimum), Fraction(1, 100))
    if result.status in ("infeasible", "unbounded"):
        return f"status {result.status}"
    if result.bound is not None and sign * (Fraction(result.bound) - optimum) > size / 10**12:
        return f"the bound {result.bound} passes {float(optimum)}"
    if result.variables is None:
        return None
    point = list(map(Fraction, result.variables.values()))
    if (row := broken_row(problem, point)) is not None:
        return f"the point breaks {row}"
    value = problem.objective.evaluate(point)
    if abs(value - Fraction(result.objective)) > max(abs(value), 1) / 10**8:
        return f"the objective is {float(value)}, not {result.objective}"
    # A point may lean on the tolerance, which at a cusp is worth its square root.
    if result.status == "optimal" and not -max(size, 1) / 500 <= sign * (value - optimum) <= size * 1.01e-4:
        return f"{float(value)} is called optimal, and {float(optimum)} is"
    return None
