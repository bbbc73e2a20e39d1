"""Branch and prune for few variables: intervals and Taylor forms on batches of boxes, with no solver."""

from polyrelax.methods.boxes import minima, route

ROUTES = (
    route.ROUTE,
    minima.ROUTE,
)
