"""Files that Gurobi, Pyomo, PuLP and SCIP write, and ours as Gurobi, SCIP and HiGHS read them."""

import gurobipy
import highspy
import pulp
import pyomo.environ as pyomo
import pyscipopt
import pytest

import polyrelax
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Constraint, Kind, Problem, Variable
from tests.helpers import random_problem, scip_optimum

# The reserved words of Gurobi, CPLEX, SCIP and HiGHS.
LP_WORDS = """min max minimize maximise maximum st subject bound bounds free gen gens general generals
int ints integer integers bin bins binary binaries semi semis sos pwl pwlobj gencons scenario
end constant lazy multi"""
OTHER_WORDS = """inf infinity nan e e1 obj name rows columns rhs ranges bnd marker objsense objsen objname
quadobj qmatrix qsection qcmatrix csection indicators lazycons usercuts scenarios endata"""


@pytest.fixture(scope="module")
def gurobi():
    try:
        environment = gurobipy.Env(params={"OutputFlag": 0, "Threads": 1, "MIPGap": 1e-7})
    except gurobipy.GurobiError as error:
        if error.errno != gurobipy.GRB.Error.NO_LICENSE:
            raise
        pytest.skip(f"Gurobi has no valid licence: {error}")
    with environment:
        yield environment


def our_optimum(path):
    result = polyrelax.solve(polyrelax.read(path), workers=1)
    assert result.status == "optimal"
    return pytest.approx(result.objective, rel=2e-4)


def solved_by_gurobi(path, environment):
    model = gurobipy.read(str(path), environment)
    model.optimize()
    assert model.Status == gurobipy.GRB.OPTIMAL
    return model


def state_sample(x, k):
    """With x in [-1, 2] and a whole k up to 3, the maximum is 22, at x = 2 and k = 2."""
    return 3 * x * k + x * x - 2 * x + k + 8, x * k + k * k, -2, 9


@pytest.mark.parametrize("extension", ["lp", "mps"])
def test_pyomo_writes(tmp_path, extension):
    model = pyomo.ConcreteModel()
    model.x = pyomo.Var(["a b"], bounds=(-1, 2))
    model.gen = pyomo.Var(bounds=(-1, 3), within=pyomo.Integers)
    objective, body, lower, upper = state_sample(model.x["a b"], model.gen)
    model.profit = pyomo.Objective(expr=objective, sense=pyomo.maximize)
    model.band = pyomo.Constraint(expr=(lower, body, upper))
    model.write(path := str(tmp_path / f"m.{extension}"), io_options={"symbolic_solver_labels": True})
    assert our_optimum(path) == 22


@pytest.mark.parametrize("extension", ["lp", "mps", "rlp", "rew"])
def test_gurobi_writes(gurobi, tmp_path, extension):
    model = gurobipy.Model(env=gurobi)
    x, k = model.addVar(-1, 2, name="x['a',(1,2)]"), model.addVar(-1, 3, vtype="I", name="k")
    objective, body, lower, upper = state_sample(x, k)
    model.setObjective(objective, gurobipy.GRB.MAXIMIZE)
    model.addConstr(body >= lower)
    model.addConstr(body <= upper)
    model.write(path := str(tmp_path / f"m.{extension}"))
    assert our_optimum(path) == 22


@pytest.mark.parametrize("extension", ["lp", "mps", "pip"])
def test_scip_writes(tmp_path, extension):
    model = pyscipopt.Model()
    model.hideOutput()
    x, k, value = model.addVar("x", lb=-1, ub=2), model.addVar("k", "I", -1, 3), model.addVar("v", lb=None)
    objective, body, lower, upper = state_sample(x, k)
    model.addCons(value + 5 <= objective)
    model.addCons(lower <= (body <= upper))
    model.setObjective(value + 5, "maximize")
    model.writeProblem(path := str(tmp_path / f"m.{extension}"), verbose=False)
    assert our_optimum(path) == 22


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("style", ["lp", "mps", "mps with OBJSENSE"])
def test_pulp_writes(tmp_path, style):
    model = pulp.LpProblem("crates", pulp.LpMaximize)
    u, v, w = (model.add_variable(name, 0, 4, "Integer") for name in ("bin", "gen", "w"))
    model += 3 * u + 5 * v + w
    model += u + 2 * v + 2 * w <= 9
    path = str(tmp_path / f"m.{style[:3]}")
    if style == "lp":
        model.writeLP(path)
    else:
        model.writeMPS(path, with_objsense=style != "mps")
    assert our_optimum(path) == 24


ODD_NAMES = ["f[a/b]", "f[[1],2]", "f[a*b]", "f[x<=1]", "f[a\\b]", "New-York", "a+b", "a=b", "2x", "f]", "$x"]


@pytest.mark.parametrize("extension", ["lp", "mps"])
def test_gurobi_writes_any_name(gurobi, tmp_path, extension):
    for name in [*ODD_NAMES, *LP_WORDS.split(), "Scenario", "Generals", "End"]:
        for weights in ((1, 1), (2, 2), (0, 1), (0, 2)):
            model = gurobipy.Model(env=gurobi)
            x, y = (model.addVar(-1, 3, vtype="I", name=own) for own in (name, "y"))
            model.setObjective(weights[0] * x + y if weights[0] else y)
            model.addConstr(weights[1] * x + y <= 4, name)
            model.write(path := str(tmp_path / f"m.{extension}"))
            problem = polyrelax.read(path)
            assert set(problem.variables) == {Variable(own, -1, 3, Kind.INTEGER) for own in (name, "y")}
            point = [10 if own == name else 1 for own in problem.names]
            values = [polynomial.evaluate(point) for polynomial in problem.polynomials()]
            assert values == [10 * weight + 1 for weight in weights], name


@pytest.mark.parametrize("extension", ["lp", "mps"])
@pytest.mark.parametrize("feature", ["scenario", "multi-objective"])
def test_what_gurobi_adds_is_refused_by_name(gurobi, tmp_path, extension, feature):
    model = gurobipy.Model(env=gurobi)
    x, y = model.addVar(1, 3), model.addVar(0, 3, vtype="I")
    model.setObjective(x + y)
    if feature == "scenario":
        model.NumScenarios = 2
    else:
        model.setObjectiveN(-x, 1)
    model.write(path := str(tmp_path / f"m.{extension}"))
    with pytest.raises(polyrelax.ModelError, match=f"(?i)({feature}).* not supported"):
        polyrelax.read(path)


def assert_gurobi_solves(environment, problem, path, optimum):
    polyrelax.write(problem, path)
    model = solved_by_gurobi(path, environment)
    assert model.ObjVal == pytest.approx(optimum, abs=1e-3)
    for extension in ("sol", "json"):
        model.write(solution := f"{path}.{extension}")
        for source in (problem, polyrelax.read(path)):
            recovered = polyrelax.recover(source, solution)
            assert recovered.objective == pytest.approx(optimum, abs=1e-3)
            assert recovered.max_violation < 1e-4


@pytest.mark.parametrize("extension", ["lp", "mps"])
@pytest.mark.parametrize(
    ("text", "optimum"),
    [
        ("var x, y in [-2, 3]; minimize x^3*y - x*y^2 + 7", -59),
        ("var x[1..2] in [0, 4]; var s spin; max x[1] - x[2] + 2s - 7", -1),
        ("var x in [0, 4]; min x + 2", 2),
        ("var Constant in [1, 1]; var x in [2, 3]; min Constant*x + Constant + 5", 8),
        ("var Constant in [0, 4]; var Scenario integer in [1, 3]; min Constant + Scenario + 5", 6),
    ],
)
def test_gurobi_solves_ours(gurobi, tmp_path, extension, text, optimum):
    assert_gurobi_solves(gurobi, polyrelax.loads(text), tmp_path / f"m.{extension}", optimum)


@pytest.mark.parametrize("seed", range(3))
def test_gurobi_solves_random_models(gurobi, tmp_path, seed):
    problem, _ = random_problem(seed, degree=3, kinds=list(Kind))
    optimum = scip_optimum(problem)
    for extension in ("lp", "mps"):
        assert_gurobi_solves(gurobi, problem, tmp_path / f"m.{extension}", optimum)


def reserved_model(spell):
    """Each variable is at least 1/2 and whole, so the minimum is their number, and 3 more."""
    names = list(map(spell, (LP_WORDS + " " + OTHER_WORDS).split()))
    variables = tuple(Variable(name, kind=Kind.INTEGER) for name in names)
    rows = tuple(Constraint(Polynomial({(i,): 2}), 1, name=name) for i, name in enumerate(names))
    return Problem(variables, Polynomial({(): 3} | {(i,): 1 for i in range(len(names))}), rows), len(
        names
    ) + 3


@pytest.mark.parametrize("extension", ["lp", "mps"])
@pytest.mark.parametrize("spell", [str.lower, str.capitalize, str.upper])
class TestReservedWordsAsNames:
    def test_gurobi(self, gurobi, tmp_path, extension, spell):
        problem, optimum = reserved_model(spell)
        assert_gurobi_solves(gurobi, problem, tmp_path / f"m.{extension}", optimum)

    def test_scip_and_highs(self, tmp_path, extension, spell):
        problem, optimum = reserved_model(spell)
        polyrelax.write(problem, path := str(tmp_path / f"m.{extension}"))
        scip, highs = pyscipopt.Model(), highspy.Highs()
        scip.hideOutput()
        scip.readProblem(path)
        scip.optimize()
        highs.silent()
        highs.readModel(path)
        highs.run()
        assert [scip.getObjVal(), highs.getInfo().objective_function_value] == pytest.approx([optimum] * 2)


def test_the_added_constant_does_not_pass_for_an_omitted_zero(tmp_path):
    problem = polyrelax.loads("var Constant in [0, 4]; min Constant + 5")
    polyrelax.write(problem, path := str(tmp_path / "m.lp"))
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(path)
    scip.optimize()
    scip.writeBestSol(solution := path + ".sol")
    assert polyrelax.recover(problem, solution).variables == {"Constant": 0}


def test_gurobi_json_without_names_or_a_point_is_refused(gurobi, tmp_path):
    problem = polyrelax.loads("var x in [1, 2]; min x")
    polyrelax.write(problem, path := tmp_path / "m.lp")
    model, solution = solved_by_gurobi(path, gurobi), tmp_path / "m.json"
    model.getVars()[0].VTag = "first"
    for message in ("without tags", "no solution"):
        model.optimize()
        solution.write_text(model.getJSONSolution())
        with pytest.raises(polyrelax.ModelError, match=message):
            polyrelax.recover(problem, solution)
        model.addConstr(model.getVars()[0] <= 0)
