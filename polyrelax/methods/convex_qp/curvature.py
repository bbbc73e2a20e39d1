"""Proves how convex a quadratic is, and gives binaries back the squares that x² = x took from them."""

from __future__ import annotations

import numpy as np

from polyrelax.model.arrays import EPSILON, Floats, Mask, Matrix

# At a unit diagonal, an eigenvalue this close to zero may be zero.
_NIL = 1e-10
# What binaries get beyond their need, against the size of their row.
_MARGIN = 1e-6
_NEWTON_STEPS = 24


def _schur_complement(matrix: Matrix, kept: Mask) -> Matrix:
    rest, across = matrix[np.ix_(~kept, ~kept)], matrix[np.ix_(~kept, kept)]
    rest = rest + _NIL * np.diag(np.diag(rest))
    return np.asarray(matrix[np.ix_(kept, kept)] - across.T @ np.linalg.solve(rest, across))


def convexifying_diagonal(hessian: Matrix, is_binary: Mask) -> Floats:
    """What to add for the binaries to make it positive definite, at about the least sum.

    These are damped Newton steps on sum(u) / barrier - log det(S + diag(u)). They never leave the cone.
    """
    schur = _schur_complement(hessian, is_binary)
    margin = _MARGIN * np.abs(hessian[is_binary]).sum(axis=1)
    scale = np.abs(schur).sum(axis=1) + margin
    added, barrier = 1.1 * scale + 1e-3 * scale.mean(), scale.mean()
    for _ in range(_NEWTON_STEPS):
        inverse = np.linalg.inv(schur + np.diag(added))
        descent = np.diag(inverse) - 1 / barrier
        step = np.linalg.solve(inverse**2, descent)
        decrement = np.sqrt(abs(step @ descent))
        added = added + step / (1 + decrement)
        barrier *= 0.4 if decrement < 1 else 1.0
    return np.asarray(added + margin)


def proved_curvature(hessian: Matrix, is_endless: Mask) -> Floats:
    """A vector D with hessian - diag(D) semidefinite, also before the entries were rounded to doubles.

    The diagonal must be positive. D is slightly negative where the matrix is singular, but positive on
    `is_endless` if that can be. Raises `LinAlgError` if the matrix is plainly indefinite.
    """
    scale = 2.0 ** np.round(np.log2(np.diag(hessian)) / 2)
    unit = hessian / np.outer(scale, scale)
    least, largest = np.linalg.eigvalsh(unit)[[0, -1]]
    # A shortfall costs its size times the square of a range, so it is as small as lets the factor exist.
    shortfall = max(min(least, 0.0) - (len(unit) + 8) * EPSILON * largest, -_NIL)
    shift = np.full(len(unit), least / 2 if least > _NIL else shortfall)
    if least <= _NIL and is_endless.any():
        shift[is_endless] = np.linalg.eigvalsh(_schur_complement(unit, is_endless))[0] / 2
    shifted = unit - np.diag(shift)
    factor = np.linalg.cholesky(shifted)
    # Whatever the factor is, its square is semidefinite, and Gershgorin's discs hold the rest.
    sizes = np.abs(factor) @ np.abs(factor).T + np.abs(unit) + np.diag(np.abs(shift))
    rest = np.abs(shifted - factor @ factor.T) + (len(unit) + 8) * EPSILON * sizes
    return np.asarray((shift - 2 * rest.sum(axis=1)) * scale**2)
