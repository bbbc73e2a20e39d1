# expect: 0.3064644
# One complementarity condition, sent in AMPL's own form.
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(-1, 2))
m.y = pyo.Var()
m.goal = pyo.Objective(expr=(m.x - 2) ** 2 + (m.y - 1) ** 2)
m.pair = Complementarity(expr=complements(m.y - m.x**2 + 1 >= 0, m.y >= 0))
pyo.TransformationFactory("mpec.nl").apply_to(m)

result = pyo.SolverFactory("asl:polyrelax").solve(m, options={"time_limit": 10, "workers": 1})
print(result.solver.termination_condition, pyo.value(m.goal, exception=False))
