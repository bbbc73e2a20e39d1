"""Checks a solver's claim that a program is infeasible."""

from __future__ import annotations

import numpy as np

from polyrelax.conic.program import ConeProgram
from polyrelax.conic.safe.bounds import BoundKind, charged_value, project_dual
from polyrelax.conic.safe.cancellation import cancelled_kind, cancelled_value
from polyrelax.model.arrays import Floats


def ray_kind(program: ConeProgram, ray: Floats) -> BoundKind | None:
    """How sure it is that y'(Az + b) < 0 for every z in range, or None. For a feasible z it is >= 0."""
    size = np.abs(ray).max(initial=0)
    if not 0 < size < np.inf:
        return None
    ray, no_cost = project_dual(ray / size, program.cones), np.zeros_like(program.cost)
    if charged_value(program, no_cost, 0.0, ray, program.ranges) > 0:
        return BoundKind.SAFE
    margin = 0.0 if program.exact else 1e-7 * float(np.abs(program.constant) @ np.abs(ray))
    if (
        not program.ranges.is_finite
        and cancelled_value(program, ray, np.nextafter(margin, 1), has_cost=False) > margin
    ):
        return cancelled_kind(program)
    return None


def proves_infeasible(program: ConeProgram, ray: Floats) -> bool:
    return ray_kind(program, ray) is not None
