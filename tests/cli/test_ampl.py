"""The installed command as a solver of Pyomo and CasADi."""

import os
import runpy
import sys
from pathlib import Path

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError

import polyrelax
from tests.helpers import ROOT, run_cli, slow

COMMAND = Path(sys.executable).with_name("polyrelax")


@pytest.fixture(scope="module")
def solver():
    return pyo.SolverFactory("asl:polyrelax", executable=str(COMMAND))


def plane(**declaration):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(**declaration), pyo.Var(**declaration)
    return model


def condition(solver, model, **options):
    results = solver.solve(model, options={"workers": 1, **options}, load_solutions=False)
    if len(results.solution) and results.solution(0).variable:
        model.solutions.load_from(results)
    return str(results.solver.termination_condition)


def test_an_optimum_with_its_duals(solver):
    model = plane(bounds=(0.1, 10))
    model.shared = pyo.Expression(expr=pyo.sqrt(model.x * model.y))
    model.cost = pyo.Objective(expr=model.x + 4 * model.y + model.shared)
    model.need = pyo.Constraint(expr=1 / model.shared <= 0.5)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    # The optimum is 5/c for the side c.
    assert condition(solver, model) == "optimal"
    assert (model.x(), model.y(), model.dual[model.need]) == pytest.approx((4, 1, -20), rel=1e-3)


def test_a_maximum_with_integers(solver):
    model = plane(bounds=(0, 9), within=pyo.Integers)
    model.on = pyo.Var(within=pyo.Binary)
    model.gain = pyo.Objective(expr=model.x * model.y - 5 * model.on, sense=pyo.maximize)
    model.cap = pyo.Constraint(expr=2 * model.x + 3 * model.y <= 10 + 7.5 * model.on)
    assert condition(solver, model) == "optimal" and (model.x(), model.y(), model.on()) == (4, 3, 1)


def test_infeasible_and_unbounded(solver):
    model = plane()
    model.cost = pyo.Objective(expr=model.x * model.y)
    assert condition(solver, model) == "unbounded"
    model.never = pyo.Constraint(expr=model.x**2 + model.y**2 <= -1)
    assert condition(solver, model) == "infeasible"


def test_a_time_limit_is_not_called_solved(solver):
    model, generator = pyo.ConcreteModel(), np.random.default_rng(0)
    model.x = pyo.Var(range(60), bounds=(-1, 1), initialize=0)
    triples = generator.integers(60, size=(900, 3)).tolist()
    model.cost = pyo.Objective(
        expr=sum(generator.normal() * model.x[i] * model.x[j] * model.x[k] for i, j, k in triples)
    )
    assert condition(solver, model, time_limit=2) == "maxIterations"


def test_exp_is_refused_by_name(solver, caplog):
    model = plane(bounds=(0, 1))
    model.cost = pyo.Objective(expr=pyo.exp(model.x) + model.y)
    with pytest.raises(ApplicationError):
        solver.solve(model)
    assert "exp of a variable" in caplog.text and "Traceback" not in caplog.text


def test_options_come_from_the_environment_and_the_command(tmp_path, capsys, monkeypatch):
    model = plane(bounds=(-1, 2))
    model.cost = pyo.Objective(expr=(model.x**2 - 0.5) ** 2 + model.x * model.y**3 + model.y**4)
    model.write(str(tmp_path / "stub.nl"))
    monkeypatch.setenv("polyrelax_options", "method local seed=3 time_limit = '5'")
    for words, code in (((), 400), (("method=auto",), 0)):
        assert run_cli(capsys, tmp_path / "stub", "-AMPL", *words)[0] == 0
        assert (tmp_path / "stub.sol").read_text().count(f"\nobjno 0 {code}\n") == 1
    code, _, complaint = run_cli(capsys, tmp_path / "stub", "-AMPL", "timelimit=1")
    assert code == 2 and "did you mean 'time_limit'" in complaint
    assert run_cli(capsys, "-v")[1].startswith("polyrelax 0.")


def test_the_bound_and_the_reduced_costs_are_suffixes(solver):
    model = plane(bounds=(1, 3))
    model.gain = pyo.Objective(expr=model.x**2 - (model.y - 2) ** 2, sense=pyo.maximize)
    model.rc, model.bestbound = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    solver.solve(model, options={"workers": 1})
    assert (model.rc[model.x], model.rc[model.y]) == pytest.approx((6, 0), abs=1e-4)
    assert 9 <= model.bestbound[model.gain] <= 9.001


@pytest.mark.parametrize(
    ("status", "variables", "code"),
    [("unknown", None, 470), ("unbounded", None, 350), ("unbounded", {"x": 1.0, "y": 2.0}, 300)],
)
def test_the_code_tells_whether_there_is_a_point(status, variables, code, tmp_path, capsys, monkeypatch):
    model = plane()
    model.cost = pyo.Objective(expr=model.x * model.y)
    model.write(str(tmp_path / "stub.nl"), io_options={"symbolic_solver_labels": True})
    result = polyrelax.Result(status=status, sense=None, variables=variables, method="auto", seconds=0.0)
    monkeypatch.setattr("polyrelax.api.solving.solve_within", lambda *_: result)
    assert run_cli(capsys, tmp_path / "stub", "-AMPL")[0] == 0
    assert f"\nobjno 0 {code}\n" in (tmp_path / "stub.sol").read_text()


@pytest.fixture
def on_path(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(COMMAND.parent), prepend=os.pathsep)
    monkeypatch.setenv("polyrelax_options", "workers=1")
    monkeypatch.chdir(tmp_path)


def test_casadi_gets_the_point_of_a_model_with_shared_subexpressions(on_path):
    x = casadi.SX.sym("x", 3)
    shared = x[0] * x[1] - 1
    inner = shared * shared + x[2]
    model = {"x": x, "f": inner * inner + inner + (x[0] - 2) ** 2 + shared**2, "g": x[2]}
    solve = casadi.nlpsol("s", "ampl", model, {"solver": "polyrelax", "calc_f": True})
    found = solve(x0=0, lbx=-3, ubx=3, lbg=1, ubg=2)
    assert found["x"].full().ravel() == pytest.approx([2, 0.5, 1], abs=1e-3)
    assert (float(found["f"]), float(found["lam_g"])) == pytest.approx((2, -3), abs=1e-3)


def test_without_a_status_to_read_no_point_is_a_failure(tmp_path, capsys):
    model = plane(bounds=(2, 1))
    model.cost = pyo.Objective(expr=model.x * model.y)
    model.write(str(tmp_path / "stub.nl"))
    code, _, complaint = run_cli(capsys, f"-o{tmp_path / 'out.sol'}", tmp_path / "stub.nl")
    assert code == 1 and "infeasible" in complaint and "objno" not in (tmp_path / "out.sol").read_text()
    assert run_cli(capsys, f"-o{tmp_path / 'stub.nl'}", tmp_path / "stub.nl")[0] == 2


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("casadi1", "optimal; objective -4.199595"),
        ("pyomo_complement1", "optimal 0.306464"),
        ("pyomo_crossed1", "infeasible None"),
        ("pyomo_exponent1", "optimal 2.77652"),
        ("pyomo_if1", "optimal 1.0"),
    ],
)
def test_users_scripts(name, printed, on_path, capfd):
    runpy.run_path(str(ROOT / "tests" / "faults" / f"{name}.py"))
    assert printed in capfd.readouterr().out


@pytest.mark.parametrize(
    ("name", "start"), [slow("pyomo_tank", "optimal 48.0 4.0"), ("portfolio_arrays", "optimal")]
)
def test_the_python_examples(name, start, capsys, monkeypatch):
    monkeypatch.setenv("PATH", str(COMMAND.parent), prepend=os.pathsep)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert capsys.readouterr().out.startswith(start)
