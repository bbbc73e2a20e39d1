"""Sequential penalized relaxation: each round minimizes the relaxed objective plus η (tr X - 2c'x + c'c).

Its x is the next centre c (Conic, Algorithm 1; Parabolic II, 3.2).
"""

from polyrelax.methods.penalization import route

ROUTES = (
    route.ALONE,
    route.ROUTE,
)
