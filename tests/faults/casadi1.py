# expect: -4.199595
import os

import casadi as ca

os.environ["polyrelax_options"] = "time_limit=5 workers=1"  # noqa: SIM112
x = ca.SX.sym("x", 3)
cost = x[0] ** 4 - 3 * x[0] ** 2 + x[0] * x[1] + x[2] ** 2
solver = ca.nlpsol(
    "s", "ampl", {"x": x, "f": cost, "g": ca.vertcat(ca.sumsqr(x), x[0] + x[2])}, {"solver": "polyrelax"}
)
print(solver(x0=1, lbx=-2, ubx=2, lbg=[0, -1], ubg=[4, 5])["f"])
