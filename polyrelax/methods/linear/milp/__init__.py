"""The linear outer approximation with its integers kept, in HiGHS: for bounds, and for points."""

from polyrelax.methods.linear.milp import covers, neighbourhoods, route

ROUTES = (
    route.ROUTE,
    covers.ROUTE,
    neighbourhoods.ROUTE,
)
