"""The open tank of volume 32 with the least sheet metal, from Pyomo. `polyrelax` must be on the PATH."""

import pyomo.environ as pyo

model = pyo.ConcreteModel()
model.length = pyo.Var(bounds=(1, 10))
model.width = pyo.Var(bounds=(1, 10))
height = 32 / (model.length * model.width)
model.metal = pyo.Objective(expr=model.length * model.width + 2 * height * (model.length + model.width))

results = pyo.SolverFactory("asl:polyrelax").solve(model, options={"time_limit": 30})
print(results.solver.termination_condition, round(model.metal(), 3), round(model.length(), 3))
