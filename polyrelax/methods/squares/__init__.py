"""Finds the squares in an expanded least-squares objective, which prove its optimum without a solver."""

from polyrelax.methods.squares import route

ROUTES = (route.ROUTE,)
