"""Checks a solver's claim that a program is infeasible."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import lsqr

from polyrelax.conic.program import ConeProgram, triangle
from polyrelax.conic.safe import charged_value, project_dual
from polyrelax.model.arrays import Floats, Mask
from polyrelax.model.intervals import Box

# Where a variable has no range, the ray must be exact for data that differ by this relative amount.
_BACKWARD_ERROR = 1e-12


def proves_infeasible(program: ConeProgram, ray: Floats) -> bool:
    """Whether y'(Az + b) < 0 for every z in range; y in the dual cones makes it >= 0 for a feasible z."""
    size = np.abs(ray).max(initial=0)
    if not 0 < size < np.inf:
        return False
    ray = project_dual(ray / size, program.cones)
    no_cost = np.zeros_like(program.cost)
    if charged_value(program, no_cost, 0.0, ray, program.ranges) > 0:
        return True
    endless = ~np.isfinite(program.ranges.magnitude)
    if not endless.any():
        return False
    for threshold in (1e-9, 1e-6, 1e-3):
        cleaned = _cancel_residual(program, ray, _support(program, ray, threshold), endless)
        residual = np.abs(program.matrix.T @ cleaned)
        cancelled = endless & (residual <= _BACKWARD_ERROR * (abs(program.matrix).T @ np.abs(cleaned)))
        ranges = Box(*(np.where(cancelled, 0.0, end) for end in program.ranges))
        margin = 1e-7 * float(np.abs(program.constant) @ np.abs(cleaned))
        if charged_value(program, no_cost, 0.0, cleaned, ranges) > margin:
            return True
    return False


def _support(program: ConeProgram, ray: Floats, threshold: float) -> Mask:
    """The entries that are not noise. A PSD matrix loses whole rows and columns, so it stays PSD."""
    support = np.abs(ray) > threshold
    for order, rows in program.cones.semidefinite_groups:
        row, column, _ = triangle(order)
        kept = support[rows[:, row == column]]
        support[rows] &= kept[:, row] & kept[:, column]
    return support


def _cancel_residual(program: ConeProgram, ray: Floats, support: Mask, endless: Mask) -> Floats:
    """Alternates between the cones and the equations A'y = 0 of the variables without a range."""
    equations = program.matrix[:, np.flatnonzero(endless)].T.tocsc()[:, np.flatnonzero(support)]
    ray = np.where(support, ray, 0.0)
    for _ in range(5):
        ray[support] -= lsqr(equations, equations @ ray[support], atol=1e-15, btol=1e-15, iter_lim=200)[0]
        ray = np.where(support, project_dual(ray, program.cones), 0.0)
    return ray
