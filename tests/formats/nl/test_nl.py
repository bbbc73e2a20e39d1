"""Reads .nl files that Pyomo and SCIP write, and damaged ones."""

import random

import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pytest

import polyrelax
from polyrelax.run.algebraic_judge import AlgebraicJudge
from tests.helpers import damaged


def mixed_model():
    """It has variables of each group by which the format orders them."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), bounds=(0.5, 3), initialize=1.5)
    model.k = pyo.Var(range(4), bounds=(1, 5), within=pyo.Integers)
    model.b = pyo.Var(within=pyo.Binary)
    x, k = model.x, model.k
    model.shared = pyo.Expression(expr=x[0] * k[0] + 2 * x[3] + 1)
    model.cost = pyo.Objective(
        expr=model.shared**2 / x[2] - k[2] ** 1.5 + 3 * model.b + 7, sense=pyo.maximize
    )
    model.first = pyo.Constraint(expr=(1, pyo.sqrt(model.shared) + abs(x[1] - k[1]) + k[3], 9))
    model.second = pyo.Constraint(expr=-(x[1] ** -2) + x[3] - model.b == 0.25)
    return model


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("nl") / "mixed.nl"
    mixed_model().write(str(path), io_options={"symbolic_solver_labels": True})
    return path


@pytest.fixture(scope="module")
def binary(written):
    peer = pyscipopt.Model()
    peer.hideOutput()
    peer.readProblem(str(written))
    peer.setParam("reading/nlreader/binary", True)
    peer.writeProblem(str(path := written.with_name("binary.nl")), verbose=False)
    peer.optimize()
    return path, peer.getObjVal()


def test_names_kinds_and_values_are_those_of_pyomo(written):
    model, problem, generator = mixed_model(), polyrelax.read(written), random.Random(0)
    assert "\nV" in written.read_text() and problem.sense == "maximize"
    own = [model.find_component(name) for name in problem.own_names]
    for mine, theirs in zip(problem.variables, own, strict=False):
        assert (mine.lower, mine.upper, mine.is_discrete) == (*theirs.bounds, not theirs.is_continuous())
        theirs.set_value(generator.uniform(*theirs.bounds), skip_validation=True)
    stated = AlgebraicJudge(problem.algebraic)
    objective, *bodies = stated.numeric.values(stated.values(np.array([v.value for v in own])))
    assert objective == pytest.approx(model.cost()) and problem.start[problem.names.index("x[0]")] == 1.5
    for row, body in zip(problem.stated.constraints, bodies, strict=True):
        assert row.upper - body == pytest.approx(model.find_component(row.name).uslack())


def test_text_and_binary_have_the_optimum_of_scip(written, binary):
    assert binary[0].read_bytes().startswith(b"b")
    for path in (written, binary[0]):
        assert polyrelax.solve(polyrelax.read(path), workers=1).objective == pytest.approx(
            binary[1], rel=1e-4
        )


def test_ordered_sets(tmp_path):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), bounds=(0, 1))
    model.gain = pyo.Objective(
        expr=sum(c * model.x[i] for i, c in enumerate([5, 1, 3, 4])), sense=pyo.maximize
    )
    for order, best in ((1, 5), (2, 7)):
        model.del_component("few")
        model.few = pyo.SOSConstraint(var=model.x, sos=order)
        model.write(str(tmp_path / "sets.nl"))
        assert polyrelax.solve(polyrelax.read(tmp_path / "sets.nl")).objective == pytest.approx(best)


def test_a_sum_nested_as_deep_as_it_is_long():
    header = "g3 1 1 0\n 1 0 1 0 0\n 0 1\n 0 0\n 0 1 0\n 0 0 0 1\n 0 0 0 0 0\n 0 0\n 0 0\n 0 0 0 0 0\n"
    problem = polyrelax.loads(header + "O0 0\n" + "o0\n" * 9000 + "v0\n" * 9001 + "b\n3\n", "nl")
    assert problem.objective.terms == {(0,): 9001}


def test_every_truncation_is_refused(written, binary, tmp_path):
    for data in (written.read_bytes(), binary[0].read_bytes()):
        for end in range(1, len(data), 7):
            (tmp_path / "cut.nl").write_bytes(data[:end])
            with pytest.raises(polyrelax.ModelError, match="cut.nl"):
                polyrelax.read(tmp_path / "cut.nl")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (" 9 2 1", " 99999999999 2 1", "2: the header gives 99,999,999,999 variables"),
        (" 9 2 1", " 900000 2 1", "more than the file can hold"),
        ("o39", "o44", "exp of a variable"),
        ("o39", "o55", "the operator div"),
        ("C1", "C7", "by the header"),
    ],
)
def test_faults_are_named(written, old, new, words):
    assert old in written.read_text()
    with pytest.raises(polyrelax.ModelError, match=words):
        polyrelax.loads(written.read_text().replace(old, new), "nl")


def test_damaged_files_give_a_problem_or_an_error(written, binary, tmp_path):
    refused = 0
    for seed in range(600):
        (tmp_path / "bad.nl").write_bytes(damaged((written, binary[0])[seed % 2].read_bytes(), seed))
        try:
            assert polyrelax.read(tmp_path / "bad.nl").variables
        except polyrelax.ModelError as error:
            refused += error.place is not None
    assert 200 < refused < 600
