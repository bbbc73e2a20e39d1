"""Solves the parts of a model that share no variable one by one."""

from polyrelax.methods.parts import route

ROUTES = (route.ROUTE,)
