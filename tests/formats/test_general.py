"""Semi-continuous variables, conditions, ordered sets and general constraints, against Gurobi."""

import gurobipy
import pytest
from gurobipy import GRB, nlfunc

import polyrelax
from tests.helpers import damaged

ADDITIONS = {
    "max": lambda m, x, y, t, b: m.addGenConstrMax(t, [x, y], 0.5),
    "min": lambda m, x, y, t, b: m.addGenConstrMin(t, [x, y], -0.5),
    "abs": lambda m, x, y, t, b: m.addGenConstrAbs(t, y),
    "norm 1": lambda m, x, y, t, b: m.addGenConstrNorm(t, [x, y], 1),
    "norm 2": lambda m, x, y, t, b: m.addGenConstrNorm(t, [x, y], 2),
    "norm inf": lambda m, x, y, t, b: m.addGenConstrNorm(t, [x, y], GRB.INFINITY),
    "and": lambda m, x, y, t, b: (m.addGenConstrAnd(b[0], b[1:]), m.addConstr(t == 3 * b[0] - b[1] - b[2])),
    "or": lambda m, x, y, t, b: (m.addGenConstrOr(b[0], b[1:]), m.addConstr(t == 3 * b[0] - b[1] - 5 * b[2])),
    "indicator": lambda m, x, y, t, b: (
        m.addConstr((b[0] == 0) >> (t + x == 1)),
        m.addConstr((b[0] == 1) >> (t <= y)),
    ),
    "pwl": lambda m, x, y, t, b: m.addGenConstrPWL(x, t, [-1, 0, 1, 2], [-1, 2, -2.5, 1.5]),
    "poly": lambda m, x, y, t, b: m.addGenConstrPoly(x, t, [-1, 0, 4, -3]),
    "pow": lambda m, x, y, t, b: m.addGenConstrPow(m.addVar(1, 3, obj=2), t, 1.5, options="FuncNonlinear=1"),
    "nl": lambda m, x, y, t, b: m.addGenConstrNL(t, nlfunc.sqrt(x + 3) / (y - 4) - nlfunc.square(-x)),
    "nonlinear": lambda m, x, y, t, b: (m.addConstr(x * y * y - 1 <= t), m.addConstr(t / (y + 3) <= x**3)),
    "objective": lambda m, x, y, t, b: m.setObjective(x * y * t + 1 / (x + 3) - 2),
    "sos 1": lambda m, x, y, t, b: m.addSOS(1, [x, y, t]),
    "sos 2": lambda m, x, y, t, b: m.addSOS(2, [x, y, t, b[0]], [4, -1, 2.5, 3]),
    "semi": lambda m, x, y, t, b: m.addConstr(
        t - 7 == m.addVar(3, 5, vtype="S") - m.addVar(17, 30, vtype="N")
    ),
}


def built(name, sense):
    model = gurobipy.Model(env=gurobipy.Env(params={"OutputFlag": 0}))
    x, y, t = (
        model.addVar(-2, 3, 0.3, name="x[1,2]"),
        model.addVar(-2, 3, -0.2, name="y(a)"),
        model.addVar(-9, 9, 1),
    )
    ADDITIONS[name](model, x, y, t, [model.addVar(vtype="B", obj=0.1) for _ in range(3)])
    model.ModelSense = sense
    return model


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("name", ADDITIONS)
def test_both_formats_have_the_optimum_of_gurobi(name, sense, tmp_path):
    model = built(name, sense)
    model.optimize()
    for path in (tmp_path / "m.lp", tmp_path / "m.mps"):
        model.write(str(path))
        result = polyrelax.solve(polyrelax.read(path), workers=1, method="global", relaxation="lp")
        assert result.status == "optimal" and result.objective == pytest.approx(model.ObjVal, abs=2e-3)
        assert len(result.variables) == model.NumVars


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("extension", ["lp", "mps"])
def test_other_functions_and_damage_are_refused_by_line(extension, tmp_path):
    model, path = built("nl", 1), tmp_path / f"m.{extension}"
    model.update()
    x, y, t, *b = model.getVars()
    for add in ADDITIONS.values():
        add(model, x, y, t, b)
    model.write(str(path))
    whole = path.read_bytes()
    for seed in range(100):
        path.write_bytes(damaged(whole, seed))
        try:
            assert polyrelax.read(path).variables
        except polyrelax.ModelError as error:
            assert error.place
    model.addGenConstrExp(x, t)
    model.write(str(path))
    with pytest.raises(polyrelax.ModelError, match=r":\d+.*'EXP' is not supported"):
        polyrelax.read(path)


@pytest.mark.parametrize(
    ("rest", "value"),
    [
        ("General Constraints\n t = MAX(x,y,-1.5)\n g: y = POLY(x^2-2x+1)", 3 - 5**0.5),
        ("General Constraints\n t = PWL(x): (0,1) (1,0) (3,4)", 1),
        ("General Constraints\n t = ABS(x)\nSOS\n S1:: x:1 y:2\n s2: S2:: x:1 t:2 y:3", 0),
    ],
)
def test_typed_spellings(rest, value):
    text = f"Minimize\n t + x\nSubject To\n c: x + y >= 0.5\nBounds\n x <= 3\n y <= 4\n{rest}\nEnd"
    assert polyrelax.solve(polyrelax.loads(text, "lp")).objective == pytest.approx(value, abs=1e-5)
