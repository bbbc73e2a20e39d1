# expect: 0
# Smooth paths through fixed data. Each is a straight line in time, so second differences vanish.
import numpy as np

import polyrelax

model = polyrelax.Model()
data = np.arange(16.0).reshape(2, 2, 4)
print("NumPy on the data:", (np.diff(data, 2) ** 2).sum())
path = model.var("path", (2, 2, 4), lower=data, upper=data)
model.minimize((np.diff(path, 2) ** 2).sum())
result = model.solve(time_limit=10, workers=1)
print(result.status, result.objective)
