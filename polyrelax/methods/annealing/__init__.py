"""Simulated annealing on variables that move in steps, with moves that keep the rows."""

from polyrelax.methods.annealing import route

ROUTES = (route.ROUTE,)
