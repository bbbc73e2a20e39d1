"""Sequential quadratic programming for small models, with exact second derivatives and dense matrices.

Steps stay in a trust region, and a filter accepts them (Fletcher and Leyffer 2002). Each quadratic program is
made convex, and solved as a least-distance problem by nonnegative least squares (Lawson and Hanson 1974).
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy

from polyrelax.local.nonnegative import nonnegative_fit
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, Mask, sum_by
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem

_MOST_STEPS = 100
_FIRST_RADIUS = 10.0
_FAR = 1e12
# Each row is scaled until its steepest slope lies between 1 and this, and anew when `_DRIFT` times off.
_LARGEST_SLOPE, _DRIFT = 100.0, 10.0
# A slope below this share of a row's terms has cancelled, and scaling it up would only magnify rounding.
_FLATTEST = 1e-4
_SMALLEST_UNIT = 1e-6
# While the rows are missed by more than `_NEAR`, a variable that cannot be zero goes only this share of the
# way to a bound. At a bound near zero its products vanish, and with them the slopes that would lead back.
_TO_BOUND, _NEAR = 0.7, 1e-3
_HELD = 1e-11
# Equations that are independent by less than this count as redundant.
_RANK = 1e-10
# Restoring feasibility is given up when this many steps have not taken a tenth off the violation.
_PATIENCE = 6
_ROUNDS = 6


class _Iterate(NamedTuple):
    """`values` are those of the scaled objective and rows."""

    point: Floats
    values: Floats
    violation: float


class _Step(NamedTuple):
    move: Floats
    multipliers: Floats
    # Of the lower sides of the inequalities and variables, then of their upper sides.
    is_active: Mask
    fall: float


def _lengths(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.add.reduce(rows * rows, axis=1)))


def _least_distance(rows: Floats, floors: Floats, guess: Mask) -> tuple[Floats, Floats] | None:
    """The shortest z with rows z >= floors, and its multipliers. None if there is none.

    The search for the active rows starts from the guess, or else from those that z = 0 misses.
    """
    lengths = np.maximum(_lengths(rows), 1e-300)
    if not (size := float((floors / lengths).max(initial=0))) > 0:
        return np.zeros(rows.shape[1]), np.zeros(len(floors))
    matrix, target = np.vstack([rows.T, floors / size]) / lengths, np.zeros(rows.shape[1] + 1)
    target[-1] = 1.0
    try:
        weights = nonnegative_fit(matrix, target, (guess if guess.any() else floors > 0).nonzero()[0])
    except (RuntimeError, ValueError):  # It cycles, or the numbers have overflowed.
        return None
    residual = matrix @ weights - target
    if not (scale := -residual[-1]) > 1e-11:
        return None
    return residual[:-1] * (size / scale), weights * (size / scale) / lengths


class ActiveSet:
    """Minimizes `weight` times the objective. With `is_sharp`, it goes on after the value has settled."""

    def __init__(
        self, numeric: NumericProblem, start: Floats, box: Box, weight: float, is_sharp: bool = True
    ) -> None:
        self._is_sharp = is_sharp
        self._numeric, self._box, is_free = numeric, box, box.lower < box.upper
        self._free, (rows, columns) = np.flatnonzero(is_free), numeric.jacobian_pattern
        self._rows = np.union1d([0], rows[is_free[columns]])
        self._block, self._square = np.ix_(self._rows, self._free), np.ix_(self._free, self._free)
        # Moves are measured in units that follow the point: relative ones where it cannot be zero.
        self._is_nonzero = ((box.lower > 0) | (box.upper < 0))[self._free]
        self._least_units = np.where(self._is_nonzero, _SMALLEST_UNIT, 1.0)
        self._units = np.maximum(np.abs(start[self._free]), self._least_units)
        is_equal = (numeric.sides.lower == numeric.sides.upper)[self._rows]
        self._equal, self._unequal = np.flatnonzero(is_equal), np.flatnonzero(~is_equal)[1:]
        self._identity = np.eye(len(self._free))
        self._multipliers = np.zeros(len(self._rows))
        self._is_active = np.zeros(2 * (len(self._unequal) + len(self._free)), bool)
        # The same for the last quadratic program, with the edges of the trust region.
        self._was_tight = self._is_active
        self._scale(start, np.append(weight, np.ones(len(self._rows) - 1)))

    def _scale(self, point: Floats, scales: Floats) -> None:
        """Violations in other scales are not comparable, so the filter starts anew."""
        self._scales, self._sides = scales, Box(*(side[self._rows] * scales for side in self._numeric.sides))
        self._now = self._measured(point)
        self._filter = [(max(100.0, 1.25 * self._now.violation), -np.inf)]
        # The violations after the latest run of restoring steps.
        self._restored: list[float] = []

    def minimize(self, deadline: Deadline) -> Floats:
        """A local minimizer, or where the violation is locally least."""
        # The eigenvalues of a matrix that has overflowed do not converge.
        with suppress(np.linalg.LinAlgError):
            self._descend(deadline)
        return self._now.point

    def _descend(self, deadline: Deadline) -> None:
        is_blocked = False
        radius, last_length = _FIRST_RADIUS, np.inf
        for _ in range(_MOST_STEPS):
            jacobian = self._linearized(is_first=last_length == np.inf)
            now, size = self._now, np.abs(self._now.point[self._free])
            if deadline.expired or not (size.max() < _FAR and np.isfinite(jacobian.sum() + now.violation)):
                break
            # While restoring gains little, the linearized rows will still leave no point.
            step = None if is_blocked else self._step(jacobian, radius, deadline)
            if step is None and now.violation <= _HELD:
                if (radius := min(radius, last_length) / 30) < 1e-9:
                    break
                continue
            if (move := step.move if step else self._restoring(jacobian, radius, deadline)) is None:
                # More damping makes the matrices better conditioned.
                if (radius := radius / 30) < 1e-9:
                    break
                continue
            trial, length = self._moved(move), float(np.abs(move).max())
            is_accepted = self._accepts(trial, step) if step else trial.violation < now.violation
            if step and not is_accepted and trial.violation > max(now.violation, _HELD):
                trial = self._corrected(trial, step, jacobian)
                is_accepted = self._accepts(trial, step)
            if is_accepted:
                self._now, radius = trial, max(radius, 2 * length)
                if step:
                    self._multipliers, self._is_active = step.multipliers, step.is_active
                self._restored = [] if step else [*self._restored, trial.violation]
            else:
                radius = min(radius, length) / 3
            is_blocked = step is None and trial.violation > max(0.5 * now.violation, 1e-6)
            is_stuck = len(past := self._restored) > _PATIENCE and past[-1] > 0.9 * past[-1 - _PATIENCE]
            # Where values no longer tell, the steps go on for as long as they shrink.
            is_flat = step is not None and now.violation <= _HELD and abs(step.fall) <= self._noise(now)
            is_stuck |= is_flat and (length > 0.95 * last_length or (is_accepted and not self._is_sharp))
            last_length = length
            if is_stuck or (np.abs(move) * self._units <= 1e-11 * np.maximum(size, 1e-2)).all():
                break

    def _noise(self, iterate: _Iterate) -> float:
        """A change of the scaled objective that is too small to tell."""
        return 1e-13 * max(abs(float(iterate.values[0])), 1e-2 * min(float(self._scales[0]), 1.0))

    def _linearized(self, is_first: bool) -> Floats:
        """The Jacobian, after the units and the scales have been fitted to the point."""
        numeric, point = self._numeric, self._now.point
        self._units = np.maximum(np.abs(point[self._free]), self._least_units)
        jacobian = numeric.jacobian(point)[self._block] * self._units
        sizes = np.abs(point)
        sizes[self._free] = self._units
        terms = np.abs(numeric.term_coefficient) * numeric.monomials.values(sizes)[numeric.term_monomial]
        flattest = _FLATTEST * sum_by(numeric.term_row, terms, numeric.row_count)[self._rows]
        slopes = np.maximum(np.abs(jacobian).max(axis=1), np.where(flattest > 0, flattest, 1.0))
        changes = np.minimum(np.maximum(slopes, 1.0), _LARGEST_SLOPE) / (slopes * self._scales)
        changes[0] = 1.0
        if np.maximum(changes, 1 / changes).max() > (1.0 if is_first else _DRIFT):
            self._multipliers = self._multipliers / changes
            self._scale(point, self._scales * changes)
        return np.asarray(jacobian * self._scales[:, None])

    def _measured(self, point: Floats) -> _Iterate:
        values = self._numeric.values(point)[self._rows] * self._scales
        return _Iterate(point, values, float(np.linalg.norm(values - self._sides.clip(values))))

    def _moved(self, move: Floats) -> _Iterate:
        point = self._now.point.copy()
        point[self._free] += move * self._units
        return self._measured(self._box.clip(point))

    def _room(self, radius: float) -> Box:
        shares = np.where(self._is_nonzero & (self._now.violation > _NEAR), _TO_BOUND, 1.0) / self._units
        lower, upper = ((end - self._now.point)[self._free] * shares for end in self._box)
        return Box(np.maximum(lower, -radius), np.minimum(upper, radius))

    def _hessian(self) -> Floats:
        numeric, weights = self._numeric, np.zeros(self._numeric.row_count)
        weights[self._rows] = -self._multipliers * self._scales
        weights[0] = self._scales[0]
        hessian, (first, second) = np.zeros((numeric.size, numeric.size)), numeric.hessian_pattern
        hessian[first, second] = hessian[second, first] = numeric.hessian_entries(self._now.point, weights)
        return np.asarray(hessian[self._square] * self._units * self._units[:, None])

    def _step(self, jacobian: Floats, radius: float, deadline: Deadline) -> _Step | None:
        """None if the linearized rows leave no point in the trust region."""
        values, room, gradient, equal = self._now.values, self._room(radius), jacobian[0], self._equal
        deadline.spend(costs.active_set_step(len(self._numeric.term_row), len(self._free), len(values)))
        # The move is `base`, which meets the equations, plus a combination of the columns of `basis`.
        axes, inverse, rank = _split(jacobian[equal])
        basis, misses = axes[:, rank:], (self._sides.lower - values)[equal]
        base = inverse @ misses
        if np.abs(jacobian[equal] @ base - misses).max(initial=0) > 1e-9 + 0.1 * self._now.violation:
            return None
        normals = np.vstack([jacobian[self._unequal], self._identity])
        lower, upper = Box(*((side - values)[self._unequal] for side in self._sides)).join(room)
        floors = np.concatenate([lower - normals @ base, normals @ base - upper])
        lengths = np.concatenate([_lengths(normals)] * 2)
        rows = np.vstack([reduced := normals @ basis, -reduced])
        is_decided = _lengths(rows) <= _RANK * lengths
        if (floors[is_decided] > 1e-9).any():
            return None
        # Rounding must not make two sides that touch exclude each other.
        kept = np.flatnonzero(np.isfinite(floors) & ~is_decided)
        rows, floors = rows[kept] / lengths[kept, None], floors[kept] / lengths[kept] - 1e-15
        if not np.isfinite(hessian := self._hessian()).all():
            return None
        curvature, slope = basis.T @ hessian @ basis, basis.T @ (gradient + hessian @ base)

        # The model is made convex along and across the sides that were active. Near a minimizer it is convex
        # along them already, so the step is Newton's.
        was_active = self._is_active[kept]
        face, onto, rank = _split(rows[was_active])
        centre = onto @ floors[was_active]
        slope, blocks = slope + curvature @ centre, face.T @ curvature @ face
        blocks[:rank, rank:] = blocks[rank:, :rank] = 0.0
        bends, axes = np.linalg.eigh(blocks[rank:, rank:])
        bends = np.concatenate([np.abs(blocks[:rank, :rank]).sum(axis=1), bends])
        pulls = (axes := np.hstack([face[:, :rank], face[:, rank:] @ axes])).T @ slope
        least = 0.1 * (np.abs(pulls) + 1e-8 * np.abs(pulls).max(initial=0)) / radius + 1e-100
        roots = np.sqrt(np.maximum(np.abs(bends), least))
        axes, pulls = axes / roots, pulls / roots
        stretched = rows @ axes
        found = _least_distance(stretched, floors - rows @ centre + stretched @ pulls, self._was_tight[kept])
        if found is None:
            return None
        move = base + basis @ (along := centre + axes @ (found[0] - pulls))
        if not (floors - rows @ along).max(initial=0) <= 1e-9 + 1e-2 * np.abs(move).max():
            return None

        forces, multipliers = np.zeros(len(lengths)), np.zeros(len(values))
        forces[kept] = found[1] / lengths[kept]
        self._was_tight = forces > 0
        net, bent = forces[: len(normals)] - forces[len(normals) :], hessian @ move
        multipliers[self._unequal] = net[: len(self._unequal)]
        multipliers[equal] = inverse.T @ (gradient + bent - normals.T @ net)
        # The edge of the trust region is no side of the model.
        is_own = np.ones(len(self._unequal), bool)
        is_side = np.concatenate([is_own, room.lower > -radius, is_own, room.upper < radius])
        return _Step(move, multipliers, self._was_tight & is_side, -float((gradient + bent / 2) @ move))

    def _restoring(self, jacobian: Floats, radius: float, deadline: Deadline) -> Floats | None:
        """A Levenberg-Marquardt step towards the rows, within the bounds."""
        now, room, size = self._now, self._room(radius), len(self._free)
        deadline.spend(costs.active_set_step(0, size, len(now.values)))
        misses = now.values - self._sides.clip(now.values)
        damping = 0.1 * max(float(np.abs(misses @ jacobian).max()) / radius, 1e-8)
        equations, normals = jacobian[self._equal], np.vstack([jacobian[self._unequal], self._identity])
        bends, axes = np.linalg.eigh(equations.T @ equations)
        axes /= np.sqrt(np.maximum(bends, 0.0) + damping)
        centre = -axes @ (axes.T @ (misses[self._equal] @ equations))
        lower, upper = Box(*((side - now.values)[self._unequal] for side in self._sides)).join(room)
        # Each inequality has a further unknown for what it still misses, once a step has crossed it.
        floors = np.concatenate([lower - normals @ centre, normals @ centre - upper])
        stretched, count = normals @ axes, len(self._unequal)
        rows, is_row = np.vstack([stretched, -stretched]), np.tile(np.arange(len(normals)) < count, 2)
        is_kept, move = (floors > 0) | (np.concatenate([lower, -upper]) > -1e-9), np.zeros(size)
        for _ in range(_ROUNDS):
            slacks = np.eye(int(is_kept.sum()))[:, is_row[is_kept]]
            found = _least_distance(np.hstack([rows[is_kept], slacks]), floors[is_kept], floors[is_kept] > 0)
            if found is None:
                return None
            move = centre + axes @ found[0][:size]
            if not (is_crossed := (rows @ found[0][:size] < floors - 1e-12) & ~is_kept).any():
                break
            is_kept |= is_crossed
        return room.clip(move)

    def _corrected(self, trial: _Iterate, step: _Step, jacobian: Floats) -> _Iterate:
        """A second-order correction, for rows that curve away from the step."""
        is_held = np.logical_or(*step.is_active.reshape(2, -1))
        rows = np.concatenate([self._equal, self._unequal[is_held[: len(self._unequal)]]])
        misses = (self._now.values + jacobian @ step.move - trial.values)[rows]
        if not (len(rows) and np.isfinite(misses).all()):
            return trial
        matrix = jacobian[rows] * ~is_held[len(self._unequal) :]
        solve: Any = scipy.linalg.lstsq
        correction = solve(matrix, misses, _RANK, lapack_driver="gelsy", check_finite=False)[0]
        is_slight = np.abs(correction).max() <= np.abs(step.move).max()
        return self._moved(step.move + correction) if is_slight else trial

    def _accepts(self, trial: _Iterate, step: _Step) -> bool:
        now, value = self._now, float(trial.values[0])
        noise, corner = 1e-14 * abs(value), (now.violation, float(now.values[0]))
        if not np.isfinite(value + trial.violation) or not all(
            trial.violation < 0.99 * violation or value <= other - 1e-3 * trial.violation + noise
            for violation, other in (*self._filter, corner)
            if max(violation, trial.violation) > _HELD
        ):
            return False
        if step.fall > now.violation**2 and now.violation < 1e-2:
            return corner[1] - value >= 0.1 * step.fall - noise
        if now.violation > _HELD:
            self._filter.append(corner)
        return now.violation > _HELD or trial.violation < now.violation or value <= corner[1] + noise


def _split(matrix: Floats) -> tuple[Floats, Floats, int]:
    """Orthonormal axes, the first of which span the rows; a right inverse on independent rows; the rank."""
    inverse = np.zeros(matrix.shape[::-1])
    if not matrix.size:
        return np.eye(matrix.shape[1]), inverse, 0
    lengths = np.maximum(_lengths(matrix), 1e-12)
    # SciPy's wrappers would take longer than the factorization.
    lapack: Any = scipy.linalg.lapack
    packed, order, scales = lapack.dgeqp3(matrix.T / lengths)[:3]
    square = np.zeros((len(packed), len(packed)), order="F")
    square[:, : len(scales)] = packed[:, : len(scales)]
    axes = lapack.dorgqr(square, scales)[0]
    if rank := int(np.count_nonzero(np.abs(packed.diagonal()) > _RANK)):
        inverse[:, order[:rank] - 1] = lapack.dtrtrs(packed[:rank, :rank], axes[:, :rank].T)[0].T
    return axes, inverse / lengths, rank
