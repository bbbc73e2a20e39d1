"""The installed command as a solver of Pyomo."""

import os
import runpy
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError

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
        assert (tmp_path / "stub.sol").read_text().endswith(f"objno 0 {code}\n")
    code, _, complaint = run_cli(capsys, tmp_path / "stub", "-AMPL", "timelimit=1")
    assert code == 2 and "did you mean 'time_limit'" in complaint
    assert run_cli(capsys, "-v")[1].startswith("polyrelax 0.")


@pytest.mark.parametrize(
    ("name", "start"), [slow("pyomo_tank", "optimal 48.0 4.0"), ("portfolio_arrays", "optimal")]
)
def test_the_python_examples(name, start, capsys, monkeypatch):
    monkeypatch.setenv("PATH", str(COMMAND.parent), prepend=os.pathsep)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert capsys.readouterr().out.startswith(start)
