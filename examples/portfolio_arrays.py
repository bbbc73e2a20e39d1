"""The best ratio of return to risk, where an asset is held at 10% or more, or not at all."""

import numpy as np

import polyrelax

returns = np.array([0.08, 0.11, 0.14, 0.06, 0.09])
factors = np.array([[0.10, 0.16, 0.25, 0.04, 0.12], [0.05, -0.04, 0.08, 0.02, -0.09]])
own_risk = np.array([0.10, 0.12, 0.20, 0.09, 0.15])

model = polyrelax.Model("portfolio")
share = model.var("share", 5, lower=0.1, upper=0.5, kind="semicontinuous")
risk = polyrelax.norm(np.concatenate([factors @ share, own_risk * share]))
model.maximize(returns @ share / risk)
model.add(share.sum() == 1, name="budget")

result = model.solve(time_limit=30)
print(result.status, round(result.objective, 4), result.value(share).round(3), round(result.value(risk), 4))
