import itertools
from dataclasses import replace

import numpy as np
import pytest

import polyrelax
from polyrelax.api.bounding import build_program
from polyrelax.conic import solvers
from polyrelax.conic.backends.clarabel import ClarabelAdapter
from polyrelax.conic.backends.cvxpy import CvxpyAdapter
from polyrelax.conic.chordal import chordal_cliques
from polyrelax.conic.program import Cones, Effort, Outcome
from polyrelax.conic.safe.bounds import safe_bound
from polyrelax.conic.safe.rays import proves_infeasible
from polyrelax.conic.solvers import ConeSolver
from polyrelax.model.deadline import Deadline
from polyrelax.model.problem import Kind
from polyrelax.model.settings import Settings
from tests.helpers import CASES, enumerated_optimum, random_problem


def program_of(problem, relaxation, cuts="mccormick"):
    return build_program(problem, Settings.of(relaxation=relaxation, cuts=cuts))


@pytest.mark.parametrize("relaxation", ["lp", "parabolic", "socp", "sdp"])
@pytest.mark.parametrize("through", ["scs", "cvxpy-clarabel", "cvxpy-scs"])
def test_every_adapter_returns_duals_that_prove_the_same_bound(relaxation, through):
    program = program_of(random_problem(7, size=4, degree=2, rows=3)[0], relaxation)
    reference = ConeSolver(program, "clarabel").solve(Deadline())
    if through == "scs":
        solution = ConeSolver(program, "scs").solve(Deadline())
    else:
        solution = CvxpyAdapter(program, Effort(), through.removeprefix("cvxpy-")).solve(
            program.cost, Deadline()
        )
    assert solution.outcome is Outcome.SOLVED
    value = program.cost @ reference.primal + program.offset
    assert safe_bound(program, reference.dual) == pytest.approx(value, abs=1e-6)
    assert safe_bound(program, solution.dual) == pytest.approx(value, abs=2e-2)


@pytest.mark.parametrize("seed", range(12))
def test_a_safe_bound_holds_for_any_dual_vector(seed):
    problem = random_problem(seed, degree=3, kinds=[Kind.INTEGER, Kind.BINARY, Kind.SPIN])[
        0
    ].as_minimization()
    optimum, rng = enumerated_optimum(problem), np.random.default_rng(seed)
    for relaxation in ("parabolic", "sdp"):
        program = program_of(problem, relaxation)
        dual = ConeSolver(program).solve(Deadline()).dual
        for noise in (0, 1e-8, 1e-4, 1e-2, 1, 1e6):
            assert -np.inf < safe_bound(program, dual + noise * rng.standard_normal(len(dual))) <= optimum
        assert safe_bound(program, np.full(len(dual), np.nan)) <= optimum


@pytest.mark.parametrize("name", ["clarabel", "scs"])
def test_a_new_cost_gives_the_answer_of_a_fresh_solver(name):
    program = program_of(random_problem(3, degree=2)[0], "sdp")
    solver = ConeSolver(program, name)
    solver.solve(Deadline())
    fresh = ConeSolver(replace(program, cost=-program.cost), "clarabel").solve(Deadline())
    assert program.cost @ solver.solve(Deadline(), -program.cost).primal == pytest.approx(
        program.cost @ fresh.primal, abs=1e-4
    )


def test_auto_falls_back_when_a_solver_fails(monkeypatch):
    def panic(*_):
        raise BaseException("panic")

    monkeypatch.setattr(ClarabelAdapter, "solve", panic)
    result = polyrelax.bound(polyrelax.read(CASES / "maximize_ellipse.poly"))
    assert (result.solver, result.bound) == ("scs", pytest.approx(2, abs=1e-4))


def test_auto_chooses_by_shape_and_prefers_a_licensed_mosek(monkeypatch):
    program = program_of(random_problem(0)[0], "sdp")
    large = replace(program, cones=Cones(semidefinite=(100,)))
    monkeypatch.setattr(solvers, "mosek_obstacle", lambda: "no licence")
    assert (ConeSolver(program).name, ConeSolver(large).name) == ("clarabel", "scs")
    monkeypatch.setattr(solvers, "mosek_obstacle", lambda: None)
    assert ConeSolver(program).name == "mosek"
    assert ConeSolver(program).solve(Deadline()).outcome is Outcome.SOLVED


@pytest.mark.parametrize(
    "constraints",
    ["x + y >= 2\nx + y <= 1", "(x - y)^2 <= -1", "x^2 + y^2 <= 1\nx + y >= 2", "(x + y)^2 <= 1\nx + y == 3"],
)
def test_infeasible_programs_have_a_ray_that_checks(constraints):
    result = polyrelax.bound(polyrelax.loads(f"var x, y\nminimize x\nsubject to\n{constraints}"), "sdp")
    assert result.status == "infeasible"


def test_no_vector_proves_a_feasible_program_infeasible():
    # The two lines meet only at y = -1e9.
    problem = polyrelax.loads("var x, y\nsubject to\nx + y >= 2\nx + 1.000000001*y <= 1")
    program = program_of(problem, "lp")
    rays = [np.ones(2), np.zeros(2), *np.random.default_rng(0).standard_normal((20, 2))]
    assert not any(proves_infeasible(program, ray) for ray in rays)


@pytest.mark.parametrize("seed", range(10))
def test_cliques_cover_the_graph_in_running_intersection_order(seed):
    edges = np.random.default_rng(seed).integers(25, size=(40, 2)).tolist()
    cliques = [set(clique) for clique in chordal_cliques(edges)]
    assert all(any(set(edge) <= clique for clique in cliques) for edge in edges)
    assert not any(a <= b for a, b in itertools.permutations(cliques, 2))
    for index, clique in enumerate(cliques[1:], 1):
        shared = clique & set().union(*cliques[:index])
        assert any(shared <= earlier for earlier in cliques[:index])
