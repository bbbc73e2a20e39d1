"""Local refinement with exact derivatives. Discrete variables count as continuous, unless fixed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from polyrelax.conic.fill import AFFORDABLE
from polyrelax.host.quiet import quiet_warnings
from polyrelax.local import first_order
from polyrelax.local.active_set import ActiveSet
from polyrelax.local.interior import InteriorPoint
from polyrelax.local.newton import NewtonSystem
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, sum_by
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem

# SLSQP is dense, and each of its steps costs about size^2 * (size + rows).
_DENSE_WORK = 4e6
# With fewer terms a variable than this, exact sparse Newton steps beat it, and end feasible more often.
_SPARSE_TERMS = 25
# Up to this size, Newton steps beat L-BFGS-B even without rows, unless a valley may run off to infinity.
_TINY = 12
# With more free variables, a few dense steps by active sets cost more than many sparse ones by a barrier.
_FEW_FREE = 60
_FAR = 1e12


class _OutOfTime(Exception):
    pass


class LocalSolver:
    """Active sets and dense matrices for a small model, and an interior-point method for a large one."""

    def __init__(self, numeric: NumericProblem, deadline: Deadline) -> None:
        self._numeric, self.deadline = numeric, deadline
        self._calls, self._has_succeeded = 0, True
        self._system: tuple[bytes, NewtonSystem] | None = None
        lower, upper = numeric.sides
        self._equal = np.flatnonzero(lower == upper)
        self._above = np.flatnonzero(np.isfinite(lower) & (lower != upper))
        self._below = np.flatnonzero(np.isfinite(upper) & (lower != upper))
        self.is_small = numeric.size**2 * (numeric.size + numeric.row_count) <= _DENSE_WORK

    def refine(self, start: Floats, box: Box, is_near: bool = False) -> Floats:
        """A local minimizer, or wherever the method gave up. `is_near` says that the start is near one."""
        start = box.clip(start)
        if not (box.lower < box.upper).any() or self.deadline.expired:
            return start
        with np.errstate(all="ignore"), quiet_warnings():
            if not 0 < (weight := self._weight(start)) < np.inf:
                return start
            point = self._minimized(start, box, weight, is_near)
            return box.clip(point) if np.isfinite(point).all() else start

    def _minimized(self, start: Floats, box: Box, weight: float, is_near: bool) -> Floats:
        numeric = self._numeric
        is_system = len(self._equal) > numeric.size or (len(self._equal) and not self.is_small)
        if is_system and not self._objective_size():
            from polyrelax.local.residuals import ResidualSolver

            return ResidualSolver(numeric).minimize(start, box, self.deadline)
        if (
            numeric.row_count == 1
            and (numeric.size > _TINY or not box.is_finite)
            and (self.is_small or len(numeric.term_row) > _SPARSE_TERMS * numeric.size)
        ):
            return first_order.minimize(numeric, start, box, weight, self.deadline)
        if not self.is_small:
            if self._fills_in:
                return first_order.minimize(numeric, start, box, weight, self.deadline)
            return self._by_barrier(start, box, is_near)
        if len(numeric.term_row) > _SPARSE_TERMS * numeric.size and numeric.row_count <= 2 * numeric.size:
            return self._by_slsqp(start, box, weight)
        self._calls += 1
        # The two methods get stuck in different places, so after a failure the slower has every third try.
        is_few = np.count_nonzero(box.lower < box.upper) <= _FEW_FREE
        is_active_set = is_few == bool(self._has_succeeded or self._calls % 3)
        point = (
            self._by_active_set(start, box, weight)
            if is_active_set
            else self._by_barrier(start, box, is_near)
        )
        self._has_succeeded = self._holds(point)
        if is_active_set and not self._has_succeeded and (is_near or self._holds(start, 1e-4)):
            point = self._by_barrier(start, box, is_near)
        return point

    def _holds(self, point: Floats, tolerance: float = 1e-6) -> bool:
        return bool(self._numeric.excess(self._numeric.values(point)).max() < tolerance)

    @property
    def _fills_in(self) -> bool:
        if NewtonSystem not in (known := self._numeric.derived):
            known[NewtonSystem] = first_order.factoring_cost(self._numeric) > AFFORDABLE
        return bool(known[NewtonSystem])

    def sharpen(self, point: Floats, box: Box) -> Floats:
        """Newton steps from a point that is nearly a minimizer, for its last digits."""
        if not (self.is_small and (box.lower < box.upper).any()) or self.deadline.expired:
            return self.refine(point, box, is_near=True)
        with np.errstate(all="ignore"):
            sharper = self._by_active_set(
                box.clip(point), box, max(1.0, 1 / max(1e-6, self._objective_size()))
            )
            return box.clip(sharper) if np.isfinite(sharper).all() else point

    def _objective_size(self) -> float:
        numeric = self._numeric
        return float(np.abs(numeric.term_coefficient[numeric.term_row == 0]).max(initial=0))

    def _gradient(self, point: Floats) -> Floats:
        rows, columns = self._numeric.jacobian_pattern
        count = int(np.searchsorted(rows, 1))
        return sum_by(columns[:count], self._numeric.jacobian_entries(point)[:count], len(point))

    def _weight(self, start: Floats) -> float:
        """Makes the gradient about as long as a sensible first step."""
        slope = float(np.abs(self._gradient(start)).max(initial=0))
        return 1 / (max(slope, 1e-3 * self._objective_size()) or 1.0)

    def _by_barrier(self, start: Floats, box: Box, is_near: bool) -> Floats:
        is_free = box.width > 1e-12 * np.abs(start)
        if not is_free.any():
            return start
        if self._system is None or self._system[0] != is_free.tobytes():
            self._system = is_free.tobytes(), NewtonSystem(self._numeric, is_free)
            self.deadline.spend(costs.assembly(len(self._numeric.term_row)) / 2)
        return InteriorPoint(self._numeric, self._system[1], start, box, is_near).minimize(self.deadline)

    def _by_active_set(self, start: Floats, box: Box, weight: float) -> Floats:
        return ActiveSet(self._numeric, start, box, weight).minimize(self.deadline)

    def _by_slsqp(self, start: Floats, box: Box, weight: float) -> Floats:
        numeric = self._numeric
        free = np.flatnonzero(box.lower < box.upper)
        latest, work = start, 5e-4

        def whole(part: Floats) -> Floats:
            nonlocal work
            point, work = start.copy(), work + 5e-5 + 2 * costs.evaluation(len(numeric.term_row))
            point[free] = part
            return point

        def watch(part: Floats) -> None:
            nonlocal latest, work
            latest = whole(part)
            cubic = len(free) ** 2 * (len(free) + numeric.row_count)
            work += 2e-4 + 1.5e-9 * cubic
            if self.deadline.expired or np.abs(part).max() > _FAR:
                raise _OutOfTime

        values = _remembering(lambda part: numeric.values(whole(part)))
        jacobian = _remembering(lambda part: numeric.jacobian(whole(part))[:, free])
        minimize: Any = scipy.optimize.minimize
        try:
            answer = minimize(
                lambda part: weight * values(part)[0],
                start[free],
                jac=lambda part: weight * jacobian(part)[0],
                method="SLSQP",
                bounds=scipy.optimize.Bounds(*box.take(free)),
                constraints=self._constraints(box, values, jacobian),
                callback=watch,
                options={"maxiter": 200 + 4 * len(free), "ftol": 1e-10},
            )
        except _OutOfTime:
            return latest
        finally:
            self.deadline.spend(work)
        return whole(answer.x)

    def _constraints(
        self, box: Box, values: Callable[[Floats], Floats], jacobian: Callable[[Floats], Floats]
    ) -> list[Any]:
        """Rows without a free variable are left out: their zero gradients would stop SLSQP."""
        pattern, (lower, upper) = self._numeric.jacobian_pattern, self._numeric.sides
        live = np.zeros(self._numeric.row_count, bool)
        live[pattern.rows[(box.lower < box.upper)[pattern.columns]]] = True
        equal, above, below = (rows[live[rows]] for rows in (self._equal, self._above, self._below))

        def block(kind: str, at_least: Any, at_most: Any) -> dict[str, Any]:
            rows = np.concatenate([at_least, at_most])
            signs = np.concatenate([np.ones(len(at_least)), -np.ones(len(at_most))])
            sides = np.concatenate([lower[at_least], upper[at_most]])
            return {
                "type": kind,
                "fun": lambda part: signs * (values(part)[rows] - sides),
                "jac": lambda part: signs[:, None] * jacobian(part)[rows],
            }

        blocks = [block("eq", equal, equal[:0])] if len(equal) else []
        return [*blocks, block("ineq", above, below)] if len(above) + len(below) else blocks


def _remembering(function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """SciPy asks for the objective and the constraints at one point in separate calls."""
    last: tuple[bytes, Floats] | None = None

    def remembered(point: Floats) -> Floats:
        nonlocal last
        if last is None or last[0] != point.tobytes():
            last = point.tobytes(), function(point)
        return last[1]

    return remembered
