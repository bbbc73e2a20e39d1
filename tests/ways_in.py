"""Seeded models in decimals, written out in each way that a user has, with their optimum by enumeration.

Nothing here uses polyrelax's own writers. A row is (coefficients by variable, relation, side).
"""

import itertools
import math
import random
from dataclasses import dataclass, field
from fractions import Fraction

import polyrelax


@dataclass
class Case:
    """It minimizes `cost` and `products`, plus an even power of each y - centre - slope * x in `wells`."""

    columns: list = field(default_factory=list)
    rows: list = field(default_factory=list)
    cost: dict = field(default_factory=dict)
    products: dict = field(default_factory=dict)
    wells: list = field(default_factory=list)
    optimum: float = math.inf

    def column(self, lower, upper, is_integer=False):
        self.columns.append((lower, upper, is_integer))
        return len(self.columns) - 1


def _decimal(rng, largest=100):
    scale = rng.choice([1, 10, 10, 100, 100, 1000])
    return Fraction(rng.choice([-1, 1, 1]) * rng.randint(1, largest * scale), scale)


def _value(terms, point):
    return sum(c * point[v] for v, c in terms.items())


def random_case(seed):
    """Rows are tight at a planted point. Continuous variables are fixed, or defined by the integers."""
    rng, case = random.Random(seed), Case()
    for _ in range(rng.randint(2, 5)):
        first = rng.choice([0, 0, 0, 0, -2, 1000])
        case.column(first, first + rng.choice([1, 1, 1, 3]), True)
    domains = [range(lower, upper + 1) for lower, upper, _ in case.columns]
    planted, definitions = [rng.choice(domain) for domain in domains], []

    def some(count):
        chosen = rng.sample(range(len(planted)), min(count, len(planted)))
        return {v: _decimal(rng, rng.choice([1, 100])) for v in chosen}

    for _ in range(rng.randint(0, 3)):
        terms, pivot = (
            some(rng.choice([0, 1, 2, 3])),
            rng.choice([1, 3, 7]) * Fraction(1, rng.choice([1, 10])),
        )
        planted.append(value := _decimal(rng))
        side = _value(terms, planted) + pivot * value
        definitions.append(lambda point, t=terms, p=pivot, s=side: (s - _value(t, point)) / p)
        reaches = [rng.choice([0, 5, 1000, math.inf]) if terms else 0 for _ in range(2)]
        row = terms | {case.column(value - reaches[0], value + reaches[1]): pivot}
        case.rows += [(row, "=", side)] * bool(terms)
        if terms and rng.random() < 0.5:
            # The same equation again, perhaps in thirds, which no file holds exactly.
            factor = rng.choice([_decimal(rng, 1), Fraction(1, 3)])
            case.rows.append(({v: factor * c for v, c in row.items()}, rng.choice("=<>"), factor * side))
    for _ in range(rng.randint(1, 3)):
        divisor, terms = rng.choice([1, 1, 1, 3]), some(rng.randint(1, 4))
        terms = {v: c / divisor for v, c in terms.items()}
        top = [max(d, key=lambda k: k * terms.get(v, 0)) for v, d in enumerate(domains)] + planted[
            len(domains) :
        ]
        relation = rng.choice("<<<>>=")
        side = _value(terms, top if relation == "<" and rng.random() < 0.4 else planted)
        case.rows.append((terms, relation, side - (rng.random() < 0.08) * Fraction(1, 10)))
    case.cost = {v: _decimal(rng, 10) for v in range(len(planted))}
    pairs = itertools.combinations_with_replacement(range(len(domains)), 2)
    case.products = {
        (i, j): _decimal(rng, 3)
        for i, j in pairs
        if rng.random() < 0.15 and domains[i][0] + domains[j][0] < 9
    }

    for whole in itertools.product(*domains):
        point = list(whole)
        for definition in definitions:
            point.append(definition(point))
        misses = [(_value(terms, point) - side, relation) for terms, relation, side in case.rows]
        if all(low <= x <= high for x, (low, high, _) in zip(point, case.columns, strict=True)) and all(
            miss == 0 or relation == ("<" if miss < 0 else ">") for miss, relation in misses
        ):
            value = _value(case.cost, point) + sum(
                c * point[i] * point[j] for (i, j), c in case.products.items()
            )
            case.optimum = min(case.optimum, value)
    if rng.random() < 0.4:
        centre, reach = Fraction(rng.randint(5000, 300000), 10), rng.choice([3000, math.inf])
        y = case.column(centre - reach, centre + reach)
        case.wells.append((y, centre, Fraction(rng.randint(0, 20), 10), 0, rng.choice([2, 4, 6])))
    for _ in range(rng.choice([0, 0, 1, 2, 31])):
        case.column(*rng.choice([(0, 1, True), (-math.inf, math.inf), (0, Fraction(5, 2))]))
    return case


def _text(number):
    """As a program prints it."""
    return repr(float(number))


def _sum(terms, times):
    return " ".join(f"{'-' if c < 0 else '+'} {_text(abs(c))}{times}{name}" for name, c in terms if c) or "0"


def _linear(terms, times="*"):
    return _sum(((f"x{v}", c) for v, c in terms.items()), times)


def _objective(case, raised):
    products = [(f"x{i}*x{j}", c) for (i, j), c in case.products.items()]
    wells = [(raised(f"x{y} - {_text(c)} - {_text(s)}*x{x}", k), 1) for y, c, s, x, k in case.wells]
    return _sum([*((f"x{v}", c) for v, c in case.cost.items()), *products, *wells], "*")


def _quadratic(case):
    """The constant, costs and products, with each well as an expanded square."""
    constant, cost, products = 0, dict(case.cost), dict(case.products)
    for y, centre, slope, x, _ in case.wells:
        constant += centre**2
        cost |= {y: -2 * centre, x: cost[x] + 2 * centre * slope}
        products |= {(y, y): 1, (x, y): -2 * slope, (x, x): products.get((x, x), 0) + slope**2}
    return constant, cost, products


def as_poly(case):
    lines = [
        f"var x{v} {'integer' * whole} in [{_text(low)}, {_text(high)}]"
        for v, (low, high, whole) in enumerate(case.columns)
    ]
    lines += [f"minimize {_objective(case, lambda base, k: f'({base})^{k}')}", "subject to"]
    lines += [
        f"  r{k}: {_linear(t)} {relation}= {_text(side)}" for k, (t, relation, side) in enumerate(case.rows)
    ]
    return polyrelax.loads("\n".join(lines))


def as_gams(case):
    lines = ["Variable z;"]
    for v, (low, high, whole) in enumerate(case.columns):
        lines.append(f"{'Integer ' * whole}Variable x{v}; x{v}.lo = {_text(low)}; x{v}.up = {_text(high)};")
    lines.append(f"Equation goal; goal.. z =e= {_objective(case, lambda base, k: f'power({base}, {k})')};")
    for k, (terms, relation, side) in enumerate(case.rows):
        lines.append(
            f"Equation r{k}; r{k}.. {_linear(terms)} ={'lge'['<>='.index(relation)]}= {_text(side)};"
        )
    return polyrelax.loads("\n".join([*lines, "Model m /all/;", "Solve m using minlp minimizing z;"]), "gams")


def as_lp(case):
    constant, cost, products = _quadratic(case)
    doubled = _sum(((f"x{i} * x{j}", 2 * c) for (i, j), c in products.items()), " ")
    square = f"+ [ {doubled} ] / 2" * any(products.values())
    lines = ["Minimize", f" obj: {_linear(cost, ' ')} {square} + {_text(constant)}", "Subject To"]
    lines += [
        f" r{k}: {_linear(terms, ' ')} {relation.strip('=')}= {_text(side)}"
        for k, (terms, relation, side) in enumerate(case.rows)
    ]
    lines += ["Bounds", *(f" {_text(a)} <= x{v} <= {_text(b)}" for v, (a, b, _) in enumerate(case.columns))]
    lines += ["General", *(f" x{v}" for v, column in enumerate(case.columns) if column[2]), "End"]
    return polyrelax.loads("\n".join(lines), "lp")


def as_mps(case):
    constant, cost, products = _quadratic(case)
    lines = ["NAME case", "ROWS", " N obj"]
    lines += [f" {'LGE'['<>='.index(row[1])]} r{k}" for k, row in enumerate(case.rows)] + ["COLUMNS"]
    for v, (_, _, whole) in enumerate(case.columns):
        entries = [f" x{v} r{k} {_text(terms[v])}" for k, (terms, _, _) in enumerate(case.rows) if v in terms]
        entries.append(f" x{v} obj {_text(cost.get(v, 0))}")
        lines += [" m 'MARKER' 'INTORG'", *entries, " m 'MARKER' 'INTEND'"] if whole else entries
    lines += ["RHS", f" rhs obj {_text(-constant)}"]
    lines += [f" rhs r{k} {_text(row[2])}" for k, row in enumerate(case.rows)] + ["BOUNDS"]
    for v, (low, high, _) in enumerate(case.columns):
        lines.append(f" MI b x{v}" if low == -math.inf else f" LO b x{v} {_text(low)}")
        lines.append(f" PL b x{v}" if high == math.inf else f" UP b x{v} {_text(high)}")
    lines += ["QUADOBJ", *(f" x{i} x{j} {_text(c * (1 + (i == j)))}" for (i, j), c in products.items())]
    return polyrelax.loads("\n".join([*lines, "ENDATA"]), "mps")


def as_nl(case):
    """All variables are declared nonlinear, so the integers come last."""
    order = sorted(range(len(case.columns)), key=lambda v: case.columns[v][2])
    at, size, count = {v: k for k, v in enumerate(order)}, len(order), len(case.rows)
    integers, entries = sum(column[2] for column in case.columns), sum(len(row[0]) for row in case.rows)
    lines = ["g3 1 1 0", f" {size} {count} 1 0 0", " 0 1", " 0 0", f" 0 {size} 0", " 0 0 0 1"]
    lines += [f" 0 0 0 0 {integers}", f" {entries} {len(case.cost)}", " 0 0", " 0 0 0 0 0"]
    lines += [*(f"C{k}\nn0" for k in range(count)), "O0 0"]
    lines += [f"o0\no2\nn{_text(c)}\no2\nv{at[i]}\nv{at[j]}" for (i, j), c in case.products.items()]
    for y, centre, slope, x, power in case.wells:
        lines.append(f"o0\no5\no0\nv{at[y]}\no0\nn{_text(-centre)}\no2\nn{_text(-slope)}\nv{at[x]}\nn{power}")
    lines += [
        "n0",
        "r",
        *(f"{'124'['<>='.index(relation)]} {_text(side)}" for _, relation, side in case.rows),
        "b",
    ]
    for low, high, _ in map(case.columns.__getitem__, order):
        ends = [_text(end) for end in (low, high) if math.isfinite(end)]
        lines.append(" ".join([str(math.isinf(low) + 2 * math.isinf(high)), *ends]))
    for name, terms in [*((f"J{k}", row[0]) for k, row in enumerate(case.rows)), ("G0", case.cost)]:
        lines += [f"{name} {len(terms)}", *(f"{at[v]} {_text(c)}" for v, c in terms.items())]
    return polyrelax.loads("\n".join(lines) + "\n", "nl")


def as_model(case):
    model = polyrelax.Model()
    x = [
        model.var(f"x{v}", lower=float(low), upper=float(high), kind="integer" if whole else "real")
        for v, (low, high, whole) in enumerate(case.columns)
    ]
    for terms, relation, side in case.rows:
        body = sum(float(c) * x[v] for v, c in terms.items())
        model.add({"<": body <= float(side), ">": body >= float(side), "=": body == float(side)}[relation])
    model.minimize(
        sum(float(c) * x[v] for v, c in case.cost.items())
        + sum(float(c) * x[i] * x[j] for (i, j), c in case.products.items())
        + sum((x[y] - float(c) - float(s) * x[v]) ** k for y, c, s, v, k in case.wells)
    )
    return model.problem


WAYS = {"poly": as_poly, "lp": as_lp, "mps": as_mps, "gams": as_gams, "nl": as_nl, "model": as_model}


def verdict(case, way, time_limit=10):
    """ "right", "open" if no claim is wrong but the gap is not closed, or else what is wrong."""
    result, optimum = polyrelax.solve(WAYS[way](case), workers=1, time_limit=time_limit), float(case.optimum)
    slack = 1e-6 * max(1, abs(optimum)) if math.isfinite(optimum) else 0
    bound = math.inf if result.status == "infeasible" else -math.inf if result.bound is None else result.bound
    value = (
        -math.inf
        if result.status == "unbounded"
        else math.inf
        if result.objective is None
        else result.objective
    )
    if bound > optimum + slack or value < optimum - 100 * slack - 1e-4:
        return f"{way}: {result.status} at {value}, with the bound {bound}, for an optimum of {optimum}"
    return "right" if result.status in ("optimal", "infeasible") else "open"
