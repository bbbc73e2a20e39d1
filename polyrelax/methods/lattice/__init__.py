"""Equations in whole numbers: a test by divisors, and a search in the lattice of their solutions."""

from polyrelax.methods.lattice import route

ROUTES = (route.ROUTE,)
