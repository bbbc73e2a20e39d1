"""Random problems, and answers from outside the code under test."""

import itertools
import json
import math
import random
import re
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from pathlib import Path

import numpy as np
import pyscipopt
import pytest

from polyrelax.cli import main
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Constraint, Kind, Problem, Sense, Variable

ROOT = Path(__file__).resolve().parents[1]
CASES = ROOT / "tests" / "cases"


def expectation(path):
    """The value or status in a model's `# expect:` line."""
    word = re.search(r"# expect: (\S+)", path.read_text(encoding="utf-8"))[1]
    return word if word.isalpha() else float(word)


def run_cli(capsys, *arguments):
    code = main([str(argument) for argument in arguments])
    captured = capsys.readouterr()
    return code, captured.out, captured.err


def cli_json(capsys, *arguments):
    _, out, err = run_cli(capsys, *arguments, "--json")
    assert out, err
    return json.loads(out)


def random_polynomial(rng, size, degree, terms):
    monomials = [
        tuple(sorted(rng.integers(size, size=rng.integers(1, degree + 1)).tolist())) for _ in range(terms)
    ]
    return Polynomial.from_terms((m, Fraction(int(rng.integers(-20, 21)), 4)) for m in [(), *monomials])


def random_variable(rng, name, kind):
    lower = int(rng.integers(-3, 2))
    if kind in (Kind.BINARY, Kind.SPIN):
        return Variable(name, kind=kind)
    return Variable(name, lower, lower + int(rng.integers(1, 5)), kind)


def random_point(rng, variables):
    """A point of the variables' own domains, with short rational coordinates."""

    def value(variable):
        if variable.kind is Kind.SPIN:
            return int(rng.choice([-1, 1]))
        steps = 1 if variable.is_discrete else 8
        return Fraction(
            int(rng.integers(int(variable.lower * steps), int(variable.upper * steps) + 1)), steps
        )

    return [value(variable) for variable in variables]


def random_problem(seed, size=3, degree=4, rows=2, kinds=(Kind.REAL,), equalities=True):
    """A bounded problem and a feasible point of it, at which some constraints are active."""
    rng = np.random.default_rng(seed)
    variables = tuple(random_variable(rng, f"x{i + 1}", kinds[rng.integers(len(kinds))]) for i in range(size))
    point = random_point(rng, variables)
    constraints = []
    for _ in range(rows):
        body = random_polynomial(rng, size, int(rng.integers(1, degree + 1)), size + 1)
        value = body.evaluate(point)
        sides = [
            (-math.inf, value),
            (value, math.inf),
            (-math.inf, value + 2),
            (value - 1, value + 1),
            (value, value),
        ]
        constraints.append(Constraint(body, *sides[rng.integers(5 if equalities else 4)]))
    sense = Sense.MAXIMIZE if rng.random() < 0.3 else Sense.MINIMIZE
    return Problem(
        variables, random_polynomial(rng, size, degree, 3 * size), tuple(constraints), sense
    ), point


def holds(problem, point, tolerance=0):
    """A row's tolerance grows with its largest term, when that exceeds 1."""

    def row_holds(row):
        terms = [c * math.prod(point[v] for v in m) for m, c in row.body.terms.items()]
        slack = tolerance * max([1, *map(abs, terms)])
        return row.lower - slack <= sum(terms) <= row.upper + slack

    inside = all(
        v.lower - tolerance <= x <= v.upper + tolerance and (not v.is_discrete or x == round(x))
        for v, x in zip(problem.variables, point, strict=True)
    )
    return inside and all(map(row_holds, problem.constraints))


def enumerated_optimum(problem):
    """The optimum of a discrete problem, or None if it is infeasible."""
    domains = [
        (-1, 1) if v.kind is Kind.SPIN else range(math.ceil(v.lower), math.floor(v.upper) + 1)
        for v in problem.variables
    ]
    values = [
        problem.objective.evaluate(point) for point in itertools.product(*domains) if holds(problem, point)
    ]
    return float((min if problem.sense is Sense.MINIMIZE else max)(values)) if values else None


SCIP_OPERATIONS = {
    "quotient": lambda parts, _: parts[0] / parts[1],
    "power": lambda parts, exponent: parts[0] ** exponent,
    "norm": lambda parts, _: pyscipopt.sqrt(sum(part**2 for part in parts)),
    "abs": lambda parts, _: abs(parts[0]),
    "max": lambda parts, _: reduce(lambda a, b: (a + b + abs(a - b)) / 2, parts),
    "min": lambda parts, _: reduce(lambda a, b: (a + b - abs(a - b)) / 2, parts),
}


def scip_model(problem):
    model = pyscipopt.Model()
    model.hideOutput()
    statement, size, problem = (
        problem.algebraic and problem.algebraic.statement,
        len(problem.own_names),
        problem.stated,
    )

    def unknown(variable):
        if variable.kind is Kind.SPIN:
            return 2 * model.addVar(vtype="B") - 1
        lower, upper = (None if math.isinf(end) else float(end) for end in (variable.lower, variable.upper))
        return model.addVar(lb=lower, ub=upper, vtype="I" if variable.is_discrete else "C")

    unknowns = [unknown(variable) for variable in problem.variables[:size]]

    def expression(polynomial):
        return pyscipopt.quicksum(
            float(c) * math.prod(unknowns[i] for i in m) for m, c in polynomial.terms.items()
        )

    def written(form):
        plain = pyscipopt.quicksum(
            float(c) * math.prod(unknowns[i] for i in m) for m, c in form.terms.items()
        )
        return plain + sum(
            float(c) * math.prod([*(unknowns[i] for i in m), *(written(part) ** k for part, k in sums)])
            for c, m, sums in form.products
        )

    for operator, operands, exponent in statement.operations if statement else ():
        parts = [written(p.written) if p.written else expression(p) for p in operands]
        unknowns.append(SCIP_OPERATIONS[operator](parts, float(exponent)))
    assert not (statement and statement.conditions)
    for row in problem.constraints:
        if row.lower > -math.inf:
            model.addCons(expression(row.body) >= float(row.lower))
        if row.upper < math.inf:
            model.addCons(expression(row.body) <= float(row.upper))
    value = expression(problem.objective)
    if problem.objective.degree != 1 or max(problem.objective.variables()) >= size:
        model.addCons(problem.sense.sign * (value - (value := model.addVar(lb=None))) <= 0)
    model.setObjective(value, str(problem.sense))
    return model


def scip_optimum(problem):
    """The optimum by SCIP, or None if it is infeasible."""
    model = scip_model(problem)
    model.setParam("limits/gap", 1e-6)
    model.setParam("limits/absgap", 1e-6)
    model.setParam("numerics/feastol", 1e-8)
    model.optimize()
    assert model.getStatus() in ("optimal", "gaplimit", "infeasible")
    return None if model.getStatus() == "infeasible" else model.getObjVal()


def varied_problem(seed):
    """Continuous, discrete or mixed, of degree 2 to 4. One in five has a row that may rule everything out."""
    rng = np.random.default_rng([seed, 1])
    kinds = [[Kind.REAL], [Kind.INTEGER, Kind.BINARY, Kind.SPIN], list(Kind)][seed % 3]
    size, degree = int(rng.integers(2, 6 if seed % 3 else 5)), int(rng.integers(2, 5))
    problem, point = random_problem(seed, size, degree, int(rng.integers(4)), kinds)
    if seed % 5:
        return problem
    body = random_polynomial(rng, size, degree, size + 2)
    demand = Constraint(body, body.evaluate(point) + Fraction(int(rng.integers(5, 300)), 7))
    return replace(problem, constraints=(*problem.constraints, demand))


def outside_optimum(problem):
    is_discrete = all(variable.is_discrete for variable in problem.variables)
    return enumerated_optimum(problem) if is_discrete else scip_optimum(problem)


def disagreement(problem, result, optimum):
    """What is wrong with a result, given the optimum or None for an infeasible problem."""
    if result.status != ("infeasible" if optimum is None else "optimal"):
        return f"status {result.status}, optimum {optimum}"
    if optimum is None:
        return None
    slack = 1e-4 * max(abs(optimum), 0.1)
    if not holds(problem, list(result.variables.values()), 1e-6):
        return "the point is infeasible"
    if abs(result.objective - optimum) > 2 * slack or problem.sense.sign * (result.bound - optimum) > slack:
        return f"objective {result.objective}, bound {result.bound}, optimum {optimum}"
    return None


def damaged(data, seed):
    """With a few words, lines or bytes changed, dropped or repeated."""
    generator = random.Random(seed)
    for _ in range(generator.randint(1, 3)):
        pieces = re.split(generator.choice([rb"(\n)", rb"([-+.\d]+)", rb"(?s)(.)"]), data)
        at = generator.randrange(len(pieces)) | (len(pieces) > 2)
        words = [
            b"",
            b"0",
            b"-1",
            b"2",
            b"7",
            b"1e99",
            b"1e-320",
            b"1e999",
            b"nan",
            b"9" * 12,
            b"\xff\xff\xff\x7f",
        ]
        pieces[min(at, len(pieces) - 1)] = generator.choice([*words, *generator.choices(pieces, k=8)])
        data = b"".join(pieces)
    return data


def slow(*values):
    """A case that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def seeds(quick, count):
    return [*range(quick), *map(slow, range(quick, count))]
