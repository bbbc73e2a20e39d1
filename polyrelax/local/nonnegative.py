"""Nonnegative least squares, after Lawson and Hanson (1974), from a guess of the columns in use."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from polyrelax.model.arrays import Floats, Indices

# A column that is nearer than this to the span of those before it depends on them.
_INDEPENDENT = 1e-13
# With more rows, SciPy's compiled loop soon repays the import of `scipy.optimize`.
_FEW_ROWS = 32


def _fit(matrix: Floats, target: Floats, used: Indices) -> tuple[Floats, Floats]:
    """The least-squares weights of these columns, and each one's distance from the span of those before."""
    lapack: Any = scipy.linalg.lapack
    packed, fit, _ = lapack.dgels(matrix[:, used], target)
    return fit[: len(used)], np.abs(packed.diagonal())


def _start(matrix: Floats, target: Floats, used: Indices) -> tuple[Indices, Floats]:
    """Drops columns until the rest are independent, and fit with positive weights."""
    while len(used):
        fit, distances = _fit(matrix, target, used)
        if (is_kept := distances > 1e-7).all() and (is_kept := fit > 0).all():
            return used, fit
        used = used[is_kept]
    return used, np.zeros(0)


def nonnegative_fit(matrix: Floats, target: Floats, guess: Indices) -> Floats:
    """The weights of the columns, which have about unit length. Raises RuntimeError if it cycles."""
    if len(target) > _FEW_ROWS:
        return np.asarray(scipy.optimize.nnls(matrix, target)[0])
    used, fit = _start(matrix, target, guess[: len(target)])
    for _ in range(3 * sum(matrix.shape)):
        weights = np.zeros(matrix.shape[1])
        weights[used] = fit
        gains = (target - matrix @ weights) @ matrix
        # The gains of the columns in use are zero but for rounding, which so shows its size.
        noise, gains[used] = 1e-15 + 2 * np.abs(gains[used]).max(initial=0), 0.0
        while True:
            if len(used) == len(target) or not gains[best := gains.argmax()] > noise:
                return weights
            trial, gains[best] = np.concatenate([used, [best]]), 0.0
            fit, distances = _fit(matrix, target, trial)
            # Rounding may suggest a column that depends on the others, or does not help.
            if distances[-1] > _INDEPENDENT and fit[-1] > 0:
                break
        used, now = trial, weights[trial]
        while (is_negative := fit <= 0).any():
            shares = np.divide(now, now - fit, out=np.full(len(fit), np.inf), where=is_negative)
            now += shares.min() * (fit - now)
            now[shares.argmin()] = 0.0
            used, now = used[now > 0], now[now > 0]
            fit = _fit(matrix, target, used)[0]
    raise RuntimeError("nonnegative least squares cycles")
