# expect: -4
# A Kronecker product with a variable first factor.
import numpy as np

import polyrelax

model = polyrelax.Model()
X = model.var("X", (2, 2), lower=-1, upper=1)
model.minimize(np.trace(np.kron(X, np.eye(2))))
result = model.solve(time_limit=10, workers=1)
print(result.status, result.objective)
