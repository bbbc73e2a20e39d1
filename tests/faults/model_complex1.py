# expect: 3
# The largest eigenvalue of a Hermitian matrix.
import numpy as np

import polyrelax

model = polyrelax.Model()
H = np.array([[2, 1j], [-1j, 2]])
z = model.var("z", 2, kind="complex")
model.add(np.linalg.norm(z) <= 1)
model.maximize(np.real(z.conj() @ H @ z))
result = model.solve(time_limit=10, workers=1)
print(result.status, result.objective)
