"""Branch and bound with a conic relaxation at each node: one dense SDP by splitting, or a general solver."""

from polyrelax.methods.conic_trees import route

ROUTES = (*route.ROUTES,)
