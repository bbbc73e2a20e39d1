# expect: 49999.1182
import polyrelax

m = polyrelax.Model()
x, y = m.var("x", lower=0, upper=1e5), m.var("y", lower=0, upper=1e5)
m.minimize(x + y)
m.add((x - 20000.1) ** 4 + (y - 30000.7) ** 4 <= 1)
r = m.solve(workers=1)
print(r.status, r.objective)
