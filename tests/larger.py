"""Random models of 31 to 80 variables, where the guards for small ones are off, and their peers' optima."""

import math
from functools import cache
from typing import NamedTuple

import gurobipy
import numpy as np

import polyrelax
from tests.helpers import holds, scip_model
from tests.structured import bound_alone


def decimal(rng, low, high):
    return round(rng.uniform(low, high), int(rng.integers(1, 3)))


def weighted(rng, names, low, high):
    return " + ".join(f"{decimal(rng, low, high)}*{name}" for name in names)


def named(name, count):
    return [f"{name}[{i + 1}]" for i in range(count)]


def some(rng, names, count):
    return rng.choice(names, count, replace=False).tolist()


def pooling(rng):
    """Each arc has a fixed charge and a least flow."""
    sources, products = rng.integers(3, 6), rng.integers(4, 6)
    arcs = 2 * (sources + products)
    flows, qualities = named("x", arcs), [0.6, 4, *(decimal(rng, 0.6, 4) for _ in range(sources - 2))]
    into, out = np.reshape(flows[: 2 * sources], (2, -1)), np.reshape(flows[2 * sources :], (2, -1))
    rows = [f"x[{a}] >= {decimal(rng, 5, 25)}*z[{a}]; x[{a}] <= 100*z[{a}]" for a in range(1, arcs + 1)]
    for p in range(2):
        mixed, total = " + ".join(map("{}*{}".format, qualities, into[p])), " + ".join(out[p])
        rows += [f"{' + '.join(into[p])} == {total}", f"{mixed} == q[{p + 1}]*({total})"]
    for a, b in out.T:
        rows += [f"{a} + {b} <= {decimal(rng, 60, 130)}"]
        rows += [f"q[1]*{a} + q[2]*{b} <= {decimal(rng, 1, 2.6)}*({a} + {b})"]
    prices = [decimal(rng, 8.5, 10) - 2 * quality for quality in qualities]
    cost = [f"{price:.2f}*({a} + {b})" for price, (a, b) in zip(prices, into.T, strict=True)]
    cost += [f"{decimal(rng, -12, -9)}*({a} + {b})" for a, b in out.T]
    cost += [weighted(rng, named("z", arcs), 10, 110)]
    declared = f"var x[1..{arcs}] in [0, 100]; var z[1..{arcs}] binary; var q[1..2] in [0.6, 4]"
    return declared, cost, rows, flows


def on_off(rng):
    """Units with convex or concave costs meet demands."""
    count, least = rng.integers(15, 38), rng.choice([0.05, -0.3])
    outputs, rows = named("x", count), []
    for i in range(1, count + 1):
        switch = f"z[{i}]" if rng.random() < 0.8 else f"(1 - z[{i}])"
        rows += [f"x[{i}] <= {decimal(rng, 3, 9)}*{switch}", f"x[{i}] >= {decimal(rng, 0, 2)}*{switch}"]
    rows += [f"{weighted(rng, some(rng, outputs, 8), 0.5, 2)} >= {decimal(rng, 4, 14)}" for _ in range(4)]
    rows += [f"{' + '.join(outputs)} == {decimal(rng, 25, 40)}"]
    cost = [weighted(rng, [f"{x}^2" for x in outputs], least, 1), weighted(rng, outputs, -1, 4)]
    cost += [weighted(rng, named("z", count), 0, 9)]
    return f"var x[1..{count}] >= 0; var z[1..{count}] binary", cost, rows, outputs


def cones(rng):
    """Plain and rotated cones, whose apex no point reaches, with free variables inside."""
    count = rng.integers(8, 19)
    inner, rows = named("x", 2 * count), []
    for i in range(1, count + 1):
        right = rng.choice([f"t[{i}]^2", f"t[{i}]*t[{i % count + 1}]", f"t[{i}]*(0.5 + z[{i}])"])
        first = f"(x[{2 * i - 1}] - {decimal(rng, -3, 3)}*z[{i}])^2"
        rows += [f"{first} + {decimal(rng, 0.5, 3)}*x[{2 * i}]^2 + {decimal(rng, 0.1, 1)} <= {right}"]
    rows += [f"{weighted(rng, some(rng, inner, 5), -2, 2)} >= {decimal(rng, 0, 4)}" for _ in range(3)]
    rows += [f"{weighted(rng, named('z', count), 1, 3)} <= {decimal(rng, 4, 9)}"]
    cost = [weighted(rng, inner, -2, 2), weighted(rng, named("t", count), 1, 4)]
    cost += [weighted(rng, named("z", count), -3, 1)]
    return f"var x[1..{2 * count}]; var t[1..{count}] in [0, 12]; var z[1..{count}] binary", cost, rows, inner


def general_integers(rng):
    """Knapsacks with products. A pair of wide integers may have costs that are tiny, or nearly cancel."""
    count = rng.integers(29, 60)
    counts, digits = named("k", count), int(rng.choice([1, 4, 7, 9]))
    products = ["*".join(rng.choice(counts, 2)) for _ in range(8)]
    rows = [f"{weighted(rng, some(rng, counts, 12), 1, 9)} <= {decimal(rng, 20, 60)}" for _ in range(5)]
    rows += [f"{weighted(rng, products[:3], 0.5, 2)} + k[3] >= {decimal(rng, 0, 3)}"]
    rows += ["w[1] - w[2] + k[1] <= 2", "w[2] - w[1] + k[2] <= 2"]
    cost = [weighted(rng, counts, -6, 2), weighted(rng, products, -1.5, 1.5)]
    cost += [f"{rng.choice([0, 1.5])}*(w[1] - w[2]) + {decimal(rng, -9, 3)}e-{digits}*w[1]"]
    declared = f"var k[1..{count}] integer in [{rng.choice([0, -1])}, {rng.choice([3, 6, 12])}]"
    return f"{declared}; var w[1..2] integer in [0, 1e{digits}]", cost, rows, counts


FAMILIES = (pooling, on_off, cones, general_integers)


def larger(seed):
    """Each has a free variable that rows hold, and up to three that nothing uses."""
    rng = np.random.default_rng([seed, 31])
    declared, cost, rows, names = FAMILIES[seed % len(FAMILIES)](rng)
    for relation in rng.choice([">= >=", "==", "== >="], p=[0.45, 0.45, 0.1]).split():
        rows += [f"free {relation} {weighted(rng, some(rng, names, 3), -1, 1)}"]
    unused = some(rng, ["var idle", "var spare binary", "var extra integer in [-2, 7]"], rng.integers(4))
    lines = [declared, "var free", *unused, f"minimize {' + '.join(cost)} + {decimal(rng, 0.1, 1)}*free"]
    return polyrelax.loads("\n".join([*lines, "subject to", *rows]))


class Answer(NamedTuple):
    """`value` is that of the best point that passed our own check, so no bound may pass it."""

    peer: str
    is_optimal: bool
    value: float
    poor_point: list[float] | None


@cache
def _gurobi():
    try:
        return gurobipy.Env(params={"OutputFlag": 0, "Threads": 1, "MIPGap": 1e-6, "FeasibilityTol": 1e-8})
    except gurobipy.GurobiError as error:
        if error.errno != gurobipy.GRB.Error.NO_LICENSE:
            raise
        return None


def by_gurobi(problem):
    """Whether the search ended, and the points that it met, the best first."""
    if _gurobi() is None:
        return False, []
    with gurobipy.Model(env=_gurobi()) as model:
        unknowns = [
            model.addVar(float(v.lower), float(v.upper), vtype="I" if v.is_discrete else "C")
            for v in problem.variables
        ]

        def expression(polynomial):
            terms = polynomial.terms.items()
            return gurobipy.quicksum(float(c) * math.prod(unknowns[i] for i in m) for m, c in terms)

        for row in problem.constraints:
            if row.lower > -math.inf:
                model.addConstr(expression(row.body) >= float(row.lower))
            if row.upper < math.inf:
                model.addConstr(expression(row.body) <= float(row.upper))
        model.setObjective(expression(problem.objective))
        model.Params.WorkLimit = 2
        model.optimize()
        points = []
        for number in range(model.SolCount):
            model.Params.SolutionNumber = number
            points.append(model.getAttr("Xn", unknowns))
        return model.Status == gurobipy.GRB.OPTIMAL, points


def by_scip(problem):
    model = scip_model(problem)
    unknowns = sorted(model.getVars(), key=lambda unknown: unknown.getIndex())[: len(problem.variables)]
    model.setParams({"limits/gap": 1e-6, "numerics/feastol": 1e-8, "limits/totalnodes": 5000})
    model.optimize()
    points = [[solution[unknown] for unknown in unknowns] for solution in model.getSols()]
    return model.getStatus() in ("optimal", "gaplimit"), points


def peer_answer(problem):
    """SCIP is asked if Gurobi does not finish, or its best point fails the check."""
    checked, peer, is_optimal = [], "neither", False
    for name, solve in (("Gurobi", by_gurobi), ("SCIP", by_scip)):
        has_ended, points = solve(problem)
        points = [
            [round(x) if v.is_discrete else x for v, x in zip(problem.variables, point, strict=True)]
            for point in points[:10]
        ]
        passed = [point for point in points if holds(problem, point, 1e-7)]
        checked += [(float(problem.objective.evaluate(point)), point) for point in passed]
        if has_ended and passed and passed[0] is points[0]:
            peer, is_optimal = name, True
            break
    value = min(checked, default=[math.inf])[0]
    poor = [entry for entry in checked if entry[0] > value + 2e-3 * max(1, abs(value))]
    return Answer(peer, is_optimal, value, min(poor)[1] if poor else None)


def route_bounds(seed, problem, answer, names, work):
    """In turn with and without presolve, and with a poor point, a value near the optimum, or neither."""
    turn = seed // len(FAMILIES)
    known = answer.value + 0.02 * abs(answer.value) + 0.01 if turn % 8 in (4, 5) else math.inf
    poor_point = answer.poor_point if turn % 8 < 4 else None
    for name in names:
        # An MILP is refined and checked in several solves.
        share = 4 if name == "milp" else 1
        yield name, bound_alone(problem, name, known, bool(turn % 2), share * work, poor_point)
