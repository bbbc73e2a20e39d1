# expect: 1
# The largest triple product of two unit vectors with the third axis.
import numpy as np

import polyrelax

model = polyrelax.Model()
a, b = model.var("a", 3), model.var("b", 3)
model.add([a @ a == 1, b @ b == 1])
model.maximize(np.cross(a, b)[2])
result = model.solve(time_limit=10, workers=1)
print(result.status, result.objective)
