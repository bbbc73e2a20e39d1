"""Exact methods for variables with finitely many values: elimination, mini-buckets and enumeration.

Eliminating x replaces the tables that hold it by one, m(y) = min_x sum_k f_k(x, y). Where that is too large,
the sum of the minima of its parts is a lower bound (Dechter and Rish 2003), which guides an enumeration.
"""

from polyrelax.methods.tables import corner_routes, route

ROUTES = (*route.ROUTES, *corner_routes.ROUTES)
