"""A convex quadratic objective over linear rows, with integers: a compiled tree with a QP at each node."""

from polyrelax.methods.convex_qp import route

ROUTES = (route.ROUTE,)
