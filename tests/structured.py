"""Random models with the structure that cuts and reductions look for, and a way to run each alone."""

import math
from contextlib import closing
from dataclasses import replace
from itertools import combinations

import numpy as np

import polyrelax
from polyrelax.methods import ROUTES
from polyrelax.model.deadline import Deadline
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.settings import Settings
from polyrelax.presolve.bounds import restricted
from polyrelax.presolve.coefficients import tightened_coefficients
from polyrelax.presolve.elimination import eliminate
from polyrelax.presolve.probing import probed
from polyrelax.presolve.reformulation import Reformulation
from polyrelax.presolve.symmetry import ordering_rows
from polyrelax.run.context import Context
from polyrelax.run.findings import Findings
from polyrelax.run.presolving import presolved
from polyrelax.run.reduced import ReducedModel
from polyrelax.run.route import Goal


def linear(rng, name, count, low=-9, high=9):
    return " + ".join(f"{rng.integers(low, high + 1)}*{name}[{i + 1}]" for i in range(count))


def on_off(rng):
    """Either value of the binary may be the one that switches off."""
    switch, lowest = rng.choice(["z[i]", "(1 - z[i])"]), rng.choice([-1, 0, 0.2])
    squares = " + ".join(f"({linear(rng, 'x', 4, -2, 2)})^2" for _ in range(rng.integers(0, 4))) or 0
    return f"""var x[1..4] in [{min(lowest, 0)}, 3]; var z[1..4] binary
    minimize {squares} + sum(i*x[i]^2 for i in 1..4) + {linear(rng, "x", 4)} + {linear(rng, "z", 4, -1, 4)}
    subject to
      x[i] <= 3*{switch} for i in 1..4
      x[i] >= {lowest}*{switch} for i in 1..4
      sum(x[i] for i in 1..4) >= 1
      sum({switch} for i in 1..4) <= {rng.integers(1, 4)}"""


def cones(rng):
    """The apex may lie inside the box, and then the row is two cones and not convex."""
    p, q = (rng.choice(["[0, 5]", "[-5, 0]", "[-4, 5]", "[1, 5]"]) for _ in range(2))
    right = rng.choice(["p*q", "-p*q", "p^2", "(p + q)*(p - 1)", "p*q + 2"])
    return f"""var x[1..2] in [-3, 3]; var p in {p}; var q in {q}; var z[1..2] binary
    minimize {linear(rng, "x", 2)} + {linear(rng, "z", 2)} + {rng.integers(-5, 6)}*p + {rng.integers(-5, 6)}*q
    subject to
      (x[1] - z[1])^2 + {rng.integers(1, 4)}*x[2]^2 <= {right}
      {rng.integers(-2, 3)}*p + q + x[2] + z[1] + 2*z[2] <= 4"""


def defined_cost(rng):
    """The objective pushes on t, and a row may push back."""
    sign, relation = rng.choice([1, -1]), rng.choice(["==", ">=", "<="])
    return f"""var x[1..3] in [-2, 2]; var k integer in [-3, 3]; var t in [{rng.integers(-30, 3)}, 40]
    minimize {rng.choice([1, 2, -1])}*t + {linear(rng, "x", 3, -3, 3)}
    subject to
      t {relation} {sign}*(({linear(rng, "x", 3, -2, 2)} + k)^2 + (x[1] - x[2])^2 + k^2) + x[3]
      {rng.choice([0, 0, 1, -1])}*t + k + x[1] + x[2] >= 1"""


def layout(rng):
    """Items on a line, kept apart by a big M."""
    rows = []
    for k, (i, j) in enumerate(combinations(range(1, 4), 2), 1):
        gap, big = rng.integers(1, 4), rng.choice([20, 1000])
        rows += [f"x[{i}] + {gap} <= x[{j}] + {big}*z[{k}]", f"x[{j}] + {gap} <= x[{i}] + {big}*(1 - z[{k}])"]
    costs = " + ".join(f"(x[{i}] - {rng.integers(2, 6)})^2" for i in range(1, 4))
    return f"""var x[1..3] in [0, {rng.integers(4, 9)}]; var z[1..3] binary
    minimize {costs} + {rng.integers(-2, 3)}*x[1]*x[3]
    subject to {"; ".join(rows)}; x[1] <= 1 + 9*z[1]*z[2]"""


def items(rng):
    """Interchangeable, or only nearly so."""
    odd, ring = rng.choice([0, 0, 1]), rng.choice(["i < j", "j == i + 1 or j == i + 3"])
    return f"""var x[1..4] in [0, 3]; var k[1..4] integer in [0, 2]
    minimize sum({rng.integers(-4, 5)}*x[i]*k[i] + {rng.integers(-3, 4)}*x[i] for i in 1..4) + {odd}*x[1]
      + sum({rng.integers(1, 4)}*x[i]*x[j] for i in 1..4, j in 1..4 if {ring})
    subject to
      sum(k[i] for i in 1..4) == {rng.integers(2, 6)}
      sum(x[i] + k[i] for i in 1..4) >= {rng.integers(6, 10)}"""


def trim_loss(rng):
    demands = "; ".join(f"m[1]*n[{i}, 1] + m[2]*n[{i}, 2] >= {rng.integers(5, 25)}" for i in (1, 2))
    return f"""var m[1..2] integer in [0, {rng.choice([6, 15])}]; var n[1..2, 1..2] integer in [0, 4]
    var waste
    minimize {linear(rng, "m", 2, 1, 4)} + waste
    subject to
      {demands}
      {rng.integers(2, 5)}*n[1, j] + {rng.integers(2, 5)}*n[2, j] <= 11 for j in 1..2
      {rng.choice([1, 1, 2])}*waste == n[1, 1] + 3*n[2, 2]"""


def pooling(rng):
    return f"""var x[1..2], y[1..2], d[1..2] in [0, 10]; var q in [1, 3]; var z binary
    minimize {linear(rng, "x", 2, 3, 12)} + {linear(rng, "d", 2, -4, 2)}
      + {linear(rng, "y", 2, -15, -6)} + 5*z
    subject to
      x[1] + x[2] == y[1] + y[2]
      3*x[1] + x[2] == q*(y[1] + y[2])
      q*y[j] + 2*d[j] <= (3 - {rng.choice([0.5, 0.7])}*j)*(y[j] + d[j]) for j in 1..2
      y[j] + d[j] <= {rng.integers(4, 12)} for j in 1..2
      x[2] <= 100*z"""


def conflicts(rng):
    pairs = (pair for pair in combinations(range(1, 9), 2) if rng.random() < 0.5)
    rows = (f"z[{i}] + z[{j}] <= 1" if rng.random() < 0.8 else f"z[{i}] <= z[{j}]" for i, j in pairs)
    return f"""var z[1..8] binary; var x in [0, 6]
    maximize {linear(rng, "z", 8, 3, 9)} + x*({linear(rng, "z", 3, -2, 2)}) - 0.3*x^2
    subject to {"; ".join(rows)}; x <= 1 + 50*z[4]; x >= 2*z[5]"""


FAMILIES = (on_off, cones, defined_cost, layout, items, trim_loss, pooling, conflicts)


def structured(seed):
    family = FAMILIES[seed % len(FAMILIES)]
    return polyrelax.loads(family(np.random.default_rng([seed, 7]))).as_minimization()


def _probed(problem):
    box = probed(numeric := NumericProblem(problem), numeric.box, math.inf, Deadline())
    return box and restricted(problem, box)


def _ordered(problem):
    rows = ordering_rows(NumericProblem(problem), Deadline())
    return replace(problem, constraints=(*problem.constraints, *rows))


# Each gives a problem with the same optimum, or None for one without a point.
REDUCTIONS = {
    "elimination": lambda problem: eliminate(problem).problem,
    "probing": _probed,
    "coefficients": lambda problem: tightened_coefficients(NumericProblem(problem)),
    "symmetry": _ordered,
}
BOUND_ROUTES = {
    route.name: route
    for route in ROUTES
    if route.goal is not Goal.POINTS
    and route.name not in ("presolve", "independent parts", "chosen relaxation", "lagrangian-dnn")
    and "auto" in route.used_by
}


class Blind(Findings):
    """Keeps no point, since a good one would hide a wrong prune. It admits numerical bounds at any size."""

    def offer(self, point, method, scaled_violation=0.0):
        return self.judge(point)

    def _admits(self, bound, method):
        return True


def bound_alone(problem, name, known=math.inf, presolves=False, work=0.3, poor_point=None):
    """What one route proves of a minimization, if it is told of a point with the value `known`.

    It may be given a `poor_point` to start from, and then finds no better one.
    """
    chosen = {"relaxation": "lasserre"} if name == "lasserre tree" and problem.is_small else {}
    findings = Blind(problem, Settings.of(polish=False, **chosen), Deadline(work=work))
    if poor_point is not None:
        Findings.offer(findings, np.array(poor_point, float), "given")
    model, route = ReducedModel(Reformulation(problem)), BOUND_ROUTES[name]
    context = Context.of(findings, model, findings.deadline, route.method, name)
    if presolves and (model := presolved(context)) is None:
        return math.inf
    findings.is_small, context = False, replace(context, model=model, outside_value=known)
    if route.suits(context):
        with np.errstate(all="ignore"), closing(route.steps(context)) as steps:
            for cost in steps:
                if findings.deadline.expired or findings.is_settled or cost > 10 * work:
                    break
    return math.inf if findings.infeasibility_proof else findings.bound.value


def slack(optimum):
    return 2e-5 * max(1.0, abs(optimum)) if optimum < math.inf else 0.0
