"""Exact methods for variables with finitely many values: elimination, mini-buckets and enumeration."""

from polyrelax.methods.tables import corner_routes, route

ROUTES = (
    *route.ROUTES,
    *corner_routes.ROUTES,
)
