"""The linear outer approximation at work: its root LP, the LP trees on it, and the MILPs made from it."""

from polyrelax.methods.linear import milp, root, rounding, trees

ROUTES = (
    root.ROUTE,
    *trees.ROUTES,
    rounding.ROUTE,
    *milp.ROUTES,
)
