"""Exactness on graphs, and complex variables."""

import cmath
import math
import re

import numpy as np
import pytest

import polyrelax
from polyrelax.model.polynomial import Polynomial
from tests.helpers import ROOT, cli_json, expectation, holds, run_cli, scip_optimum

pytestmark = pytest.mark.usefixtures("clock")


def real_model(seed, edges, signs, size, rows=3):
    """Each weight of an edge has its sign; a sign of 0 stands for both."""
    rng = np.random.default_rng(seed)

    def form():
        terms = [f"{rng.uniform(-2, 2):.2f}*x[{i}]^2" for i in range(1, size + 1)]
        weights = [rng.uniform(0.1, 2) * (sign or rng.choice([-1, 1])) for sign in signs]
        return " + ".join(
            terms + [f"{w:.2f}*x[{i + 1}]*x[{j + 1}]" for (i, j), w in zip(edges, weights, strict=True)]
        )

    limits = "".join(f"\n{form()} <= {rng.uniform(0.5, 2):.2f}" for _ in range(rows))
    return polyrelax.loads(f"var x[1..{size}] in [-2, 2]\nmin {form()}\ns.t.{limits}")


def random_tree(rng, size):
    return [(int(rng.integers(j)), j) for j in range(1, size)]


def flat(values):
    return np.hstack(list(values.values())).tolist()


@pytest.mark.parametrize("seed", range(8))
def test_theorem_2(seed):
    rng = np.random.default_rng(seed)
    hidden, edges = rng.choice([-1, 1], 7), sorted({*random_tree(rng, 7), *random_tree(rng, 7)})
    problem = real_model(seed, edges, [-hidden[i] * hidden[j] for i, j in edges], 7)
    solution = polyrelax.low_rank(problem)
    assert (solution.rank, solution.theorem) == (1, 2) and holds(problem, flat(solution.variables), 1e-6)
    recovered = float(problem.objective.evaluate(flat(solution.variables)))
    assert polyrelax.bound(problem, "socp").bound == pytest.approx(recovered, abs=1e-5)
    result = polyrelax.solve(problem)
    assert result.status == "optimal" and "one SOCP" in result.message


@pytest.mark.parametrize("seed", range(8))
def test_theorem_6(seed):
    rng, size = np.random.default_rng(seed), 6
    edges, turns = random_tree(rng, size), rng.uniform(0, math.tau, size)

    def form():
        weights = (cmath.rect(rng.uniform(0.2, 2), turn + rng.uniform(0, 3)) for turn in turns)
        terms = [
            f"re(({w:.3f})*z[{i + 1}]*conj(z[{j + 1}]))" for (i, j), w in zip(edges, weights, strict=False)
        ]
        return " + ".join(terms + [f"{rng.uniform(-1, 1):.2f}*abs2(z[{i}])" for i in range(1, size + 1)])

    rows = "".join(f"\n{form()} <= 1" for _ in range(3))
    problem = polyrelax.loads(
        f"var z[1..{size}] complex\nmin {form()} + re((1 + 2j)*z[2])\n"
        f"s.t.\nabs2(z[i]) <= 2 for i in 1..{size}{rows}"
    )
    solution = polyrelax.low_rank(problem)
    assert (solution.rank, solution.theorem) == (1, 6) and holds(problem, flat(solution.variables), 1e-6)
    recovered = float(problem.objective.evaluate(flat(solution.variables)))
    for relaxation in ("socp", "cycle-sdp", "sdp"):
        assert polyrelax.bound(problem, relaxation).bound == pytest.approx(recovered, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("theorem", [4, 5])
def test_a_solution_of_rank_two(seed, theorem):
    edges = random_tree(np.random.default_rng(seed), 7)
    signs = [0] * 6
    if theorem == 5:
        edges, signs = (
            [(0, 1), (1, 2), (2, 3), (0, 3), (3, 4), (4, 5), (3, 5), (5, 6)],
            [1, -1, -1, -1, 1, 1, 1, 0],
        )
    problem = real_model(seed, edges, signs, 7, rows=8)
    solution = polyrelax.low_rank(problem)
    assert (solution.rank, solution.theorem) == (2, theorem)
    columns = np.array(list(solution.variables.values())).T.tolist()

    def relaxed(polynomial):
        return sum(float(polynomial.evaluate(column)) for column in columns)

    assert all(relaxed(row.body) <= row.upper + 1e-5 for row in problem.constraints)
    assert relaxed(problem.objective) == pytest.approx(polyrelax.bound(problem, "sdp").bound, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "key", "names"),
    [
        ("var a, b, c spin; min a*b + b*c + a*c", "cycle", {"a", "b", "c"}),
        ("var a, b, c; min a*b - b*c; s.t. b*c == 1", "edge", {"b", "c"}),
        ("var a, b; min a*b + a + b; s.t. a^2 + b^2 <= 1", "cycle", {"1", "a", "b"}),
        ("var u, v, w complex; min -re(u*conj(v) + v*conj(w) + w*conj(u))", "cycle", {"u", "v", "w"}),
        (
            "var u, v complex; min re(u*conj(v)); s.t. im(u*conj(v)) == 1; re(u*conj(v)) >= -1",
            "edge",
            {"u", "v"},
        ),
    ],
)
def test_what_breaks_exactness_is_named(text, key, names):
    verdict = polyrelax.inspect(polyrelax.loads(text))["exactness"]
    assert not verdict["exact"] and set(verdict[key]) == names


def test_a_long_sign_definite_tree():
    text = "param n = 2000; var x[1..n] in [-1, 1]\n"
    text += "min sum((i % 3 - 0.5)*x[i]*x[floor(i/2)] + x[i]^2/9 for i in 2..n)"
    result = polyrelax.solve(polyrelax.loads(text))
    optimum = sum(1 / 9 - abs(i % 3 - 0.5) for i in range(2, 2001))
    assert (result.status, result.method, result.objective) == ("optimal", "socp", pytest.approx(optimum))


def test_complex_expressions_match_python():
    problem = polyrelax.loads(
        "param c = [2 + 3j, 1/(1 - 2j)]; var z, w complex; var t\n"
        "min re(c[1]*z^3*conj(w)) + t*im(c[2]*w) + abs2(z*w - exp(1j*pi/3)) + abs(3 + 4j)\n"
        "s.t. tie: z*w == (2j)^-1; start z = 1 - 2j"
    )
    z, w, t = 0.3 - 1.1j, 0.7 + 0.2j, 1.5
    expected = ((2 + 3j) * z**3 * w.conjugate()).real + t * (w / (1 - 2j)).imag
    expected += abs(z * w - cmath.exp(1j * math.pi / 3)) ** 2 + 5
    assert problem.objective.evaluate([z.real, z.imag, w.real, w.imag, t]) == pytest.approx(expected)
    assert [(row.name, row.lower) for row in problem.constraints] == [("re(tie)", 0), ("im(tie)", -0.5)]
    assert problem.start == {0: 1, 1: -2}


def test_j_is_an_index_where_that_is_plain():
    assert polyrelax.loads("var x; min sum(2j*x for j in 1..2)").objective == Polynomial({(0,): 6})
    assert polyrelax.loads("var z complex; min re(sum(1j*j*z for j in 1..2))").objective == Polynomial(
        {(1,): -3}
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min z", "objective must be real"),
        ("s.t. z*z <= 1", "inequality must be real"),
        ("min re(sum(2j*z for j in 1..2))", "ambiguous"),
        ("min re(3j^2*z)", "ambiguous"),
        ("var w complex in [0, 1]", "no interval"),
        ("var x in [0, 1j]", "is complex"),
        ("var x; start x = 1j", "is real"),
    ],
)
def test_complex_mistakes(text, message):
    with pytest.raises(polyrelax.ModelError, match=message):
        polyrelax.loads(f"var z complex\n{text}")


def test_every_command_takes_complex_variables(capsys, tmp_path):
    (model := tmp_path / "m.poly").write_text("var z complex; max re((3 - 4j)*z); s.t. abs2(z) <= 1")
    result = cli_json(capsys, "solve", model, "--start", "z=1-1j", "-o", tmp_path / "r.json")
    assert result["variables"]["z"] == pytest.approx([0.6, 0.8], abs=1e-6)
    assert "0.6 + 0.8j" in run_cli(capsys, "recover", model, tmp_path / "r.json")[1]
    assert cli_json(capsys, "bound", model)["bound"] == pytest.approx(5)
    assert (
        cli_json(capsys, "inspect", model, "--at", tmp_path / "r.json", "--low-rank")["low_rank"]["rank"] == 1
    )
    assert scip_optimum(
        polyrelax.loads(run_cli(capsys, "convert", model, "--to", "lp")[1], "lp")
    ) == pytest.approx(5)


def test_the_power_flow_example_agrees_with_scip():
    path = ROOT / "examples" / "power_flow.poly"
    assert scip_optimum(polyrelax.read(path)) == pytest.approx(expectation(path), rel=1e-5)


def power_flow_model(text):
    """A MATPOWER case with lines that have no taps."""

    def table(name):
        body = re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.S)[1]
        return [list(map(float, row.split(";")[0].split())) for row in body.strip().split("\n")]

    buses, generators, base = table("bus"), table("gen"), 100
    lines, sent = [f"var V[1..{len(buses)}] complex"], {int(bus[0]): [] for bus in buses}
    for g, row in enumerate(generators):
        lines.append(
            f"var p{g} in [{row[9] / base}, {row[8] / base}], q{g} in [{row[4] / base}, {row[3] / base}]"
        )
        sent[int(row[0])].append(f"- p{g} - 1j*q{g}")
    costs = (f"{c[4]}*({base}*p{g})^2 + {c[5]}*{base}*p{g} + {c[6]}" for g, c in enumerate(table("gencost")))
    lines += ["min " + " + ".join(costs), "s.t."]
    for start, end, r, x, b, rating, *_, widest in table("branch"):
        for i, j in ((int(start), int(end)), (int(end), int(start))):
            flow = f"V[{i}]*conj((V[{i}] - V[{j}])/({r} + {x}j) + {b / 2}j*V[{i}])"
            sent[i].append(f"+ {flow}")
            lines.append(f"abs2({flow}) <= {rating / base}^2")
            lines.append(
                f"im(V[{i}]*conj(V[{j}])) <= {math.tan(math.radians(widest))}*re(V[{i}]*conj(V[{j}]))"
            )
    for number, kind, active, reactive, *_, high, low in buses:
        lines.append(f"({active} + {reactive}j)/{base} {' '.join(sent[int(number)])} == 0")
        lines.append(f"{low}^2 <= abs2(V[{int(number)}]) <= {high}^2")
        lines += [f"im(V[{int(number)}]) == 0; re(V[{int(number)}]) >= 0"] * (kind == 3)
    return polyrelax.loads("\n".join(lines))


@pytest.mark.parametrize("name", ["opf/pglib_opf_case3_lmbd.m", "opf/pglib_opf_case5_pjm.m"])
def test_public_networks_reach_their_reference_cost(data, references, name, clock):
    def end_once_reached(progress):
        if progress.bound is not None and progress.objective == pytest.approx(references[name], rel=1e-4):
            clock.advance(max(0, 60 - progress.seconds))

    problem = power_flow_model((data / name).read_text())
    result = polyrelax.solve(problem, time_limit=60, workers=1, progress=end_once_reached)
    assert result.objective == pytest.approx(references[name], rel=1e-4)
    assert result.bound <= references[name] * (1 + 1e-4)
