"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi 1983), with moves that keep the rows.

A move that raises the objective by d is taken with probability exp(-d / T), while the temperature T falls.
"""

from polyrelax.methods.annealing import route

ROUTES = (route.ROUTE,)
