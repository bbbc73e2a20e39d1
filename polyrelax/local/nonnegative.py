"""Nonnegative least squares, by the method of Lawson and Hanson (1974)."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from polyrelax.model.arrays import Floats

# Up to this many rows, a whole solve takes less time than importing `scipy.optimize` would.
_FEW_ROWS = 12


def nonnegative_fit(matrix: Floats, target: Floats) -> Floats:
    """The weights of the columns, which have about unit length. Raises RuntimeError if it cycles."""
    if len(target) > _FEW_ROWS:
        return np.asarray(scipy.optimize.nnls(matrix, target)[0])
    lapack: Any = scipy.linalg.lapack
    weights, gains, used = np.zeros(matrix.shape[1]), target @ matrix, np.zeros(0, int)
    for _ in range(3 * (len(weights) + len(target))):
        if len(used) == len(target) or not gains[best := gains.argmax()] > 1e-15:
            return weights
        trial, gains[best] = np.append(used, best), 0.0
        packed, fit, _ = lapack.dgels(matrix[:, trial], target)
        # Rounding may suggest a column that depends on the others, or does not help.
        if not (abs(packed[len(used), len(used)]) > 1e-13 and fit[len(used)] > 0):
            continue
        used, fit = trial, fit[: len(trial)]
        while (is_negative := fit <= 0).any():
            now = weights[used]
            shares = np.divide(now, now - fit, out=np.full(len(fit), np.inf), where=is_negative)
            weights[used] = now + shares.min() * (fit - now)
            weights[used[shares.argmin()]] = 0.0
            used = used[weights[used] > 0]
            fit = lapack.dgels(matrix[:, used], target)[1][: len(used)]
        weights[:], weights[used] = 0.0, fit
        gains = (target - matrix @ weights) @ matrix
        gains[used] = 0.0
    raise RuntimeError("nonnegative least squares cycles")
