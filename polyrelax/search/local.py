"""Local refinement with exact derivatives. Discrete variables count as continuous, unless fixed."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize
from scipy.sparse.linalg import lsqr

from polyrelax.model.arrays import Floats, sum_by
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem
from polyrelax.search import first_order

# SLSQP is dense, and each of its steps costs about size^2 * (size + rows).
_DENSE_WORK = 2e7
# With fewer terms a variable than this, exact sparse Newton steps beat it, and end feasible more often.
_SPARSE_TERMS = 25
_FAR = 1e12
_MOST_FACTORING = 2e9


class _OutOfTime(Exception):
    pass


class LocalSolver:
    def __init__(self, numeric: NumericProblem, deadline: Deadline) -> None:
        self._numeric, self.deadline = numeric, deadline
        self.work, self._calls, self._has_succeeded = 0.0, 0, True
        self._step_work = 1e-4 + 2e-8 * len(numeric.term_row)
        lower, upper = numeric.sides
        self._equal = np.flatnonzero(lower == upper)
        self._above = np.flatnonzero(np.isfinite(lower) & (lower != upper))
        self._below = np.flatnonzero(np.isfinite(upper) & (lower != upper))
        self.is_dense = numeric.size**2 * (numeric.size + numeric.row_count) <= _DENSE_WORK

    @contextmanager
    def within(self, deadline: Deadline) -> Iterator[None]:
        outer, self.deadline = self.deadline, deadline
        try:
            yield
        finally:
            self.deadline = outer

    def refine(self, start: Floats, box: Box) -> Floats:
        """A local minimizer near `start`, or wherever the method gave up."""
        start = box.clip(start)
        if not (box.lower < box.upper).any() or self.deadline.expired:
            return start
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            weight = self._weight(start)
            if not 0 < weight < np.inf:
                return start
            if len(self._equal) > self._numeric.size or (
                len(self._equal) and not self.is_dense and not self._objective_size()
            ):
                point = self._by_residuals(start, box)
                if self._objective_size() and self.is_dense:
                    point = self._by_uno(point, box, weight, "filtersqp")
            elif not self.is_dense and self._fills_in:
                point, steps = first_order.minimize(self._numeric, start, box, weight, self.deadline)
                self.work += steps * 2 * self._step_work
            elif self._numeric.row_count == 1 and self.is_dense:
                point = self._by_scipy(start, box, weight, "L-BFGS-B", {"ftol": 1e-13, "gtol": 1e-9})
            elif self.is_dense and len(self._numeric.term_row) > _SPARSE_TERMS * self._numeric.size:
                point = self._by_scipy(start, box, weight, "SLSQP", {"ftol": 1e-10})
            else:
                self._calls += 1
                # The interior-point method is slower on small problems, but gets stuck elsewhere.
                is_active_set = self.is_dense and (self._has_succeeded or self._calls % 4)
                point = self._by_uno(start, box, weight, "filtersqp" if is_active_set else "ipopt")
                self._has_succeeded = self._holds(point)
                if is_active_set and not self._has_succeeded and self._holds(start, 1e-4):
                    point = self._by_uno(start, box, weight, "ipopt")
            return self.restore_feasibility(box.clip(point), box) if np.isfinite(point).all() else start

    def _holds(self, point: Floats, tolerance: float = 1e-6) -> bool:
        return bool(self._numeric.excess(self._numeric.values(point)).max() < tolerance)

    @cached_property
    def _fills_in(self) -> bool:
        """Uno cannot be interrupted within a factorization, nor does it let other threads run."""
        return first_order.factoring_cost(self._numeric) > _MOST_FACTORING

    def sharpen(self, point: Floats, box: Box) -> Floats:
        """Newton steps from a point that is nearly a minimizer, for its last digits."""
        if not (self.is_dense and (box.lower < box.upper).any()) or self.deadline.expired:
            return point
        with np.errstate(all="ignore"):
            sharper = self._by_uno(point, box, max(1.0, 1 / max(1e-6, self._objective_size())), "filtersqp")
            return self.restore_feasibility(box.clip(sharper), box) if np.isfinite(sharper).all() else point

    def restore_feasibility(self, point: Floats, box: Box) -> Floats:
        """Gauss-Newton steps onto the nearly active constraints, kept while they lower the violation."""
        numeric = self._numeric
        values = numeric.values(point)
        for _ in range(4):
            worst = numeric.excess(values).max()
            if not 1e-13 < worst < 1e-2:
                break
            slack = np.minimum(values - numeric.sides.lower, numeric.sides.upper - values)
            rows = np.flatnonzero(slack <= worst)
            free = np.flatnonzero(np.minimum(point - box.lower, box.upper - point) > 1e-12)
            jacobian = numeric.sparse_jacobian(point)
            wanted = (numeric.sides.clip(values) - values)[rows]
            trial = point.copy()
            trial[free] += lsqr(jacobian[rows][:, free], wanted, atol=1e-10, btol=1e-10, iter_lim=200)[0]
            trial = box.clip(trial)
            trial_values = numeric.values(trial)
            if not numeric.excess(trial_values).max() < worst:
                break
            point, values = trial, trial_values
        return point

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

    def _by_residuals(self, start: Floats, box: Box) -> Floats:
        from polyrelax.search.residuals import ResidualSolver

        solver = ResidualSolver(self._numeric)
        point = solver.minimize(start, box, self.deadline)
        self.work += 2e-3 + solver.steps * (1e-3 + 20 * self._step_work)
        return point

    def _by_uno(self, start: Floats, box: Box, weight: float, preset: str) -> Floats:
        from polyrelax.search.uno import run_uno

        point, steps = run_uno(self._numeric, start, box, weight, self.deadline, preset)
        self.work += 5e-4 + steps * (self._step_work + 4e-6 * (len(start) + self._numeric.row_count))
        return point

    def _by_scipy(self, start: Floats, box: Box, weight: float, method: Any, options: Any) -> Floats:
        numeric = self._numeric
        free = np.flatnonzero(box.lower < box.upper)
        latest = start

        def whole(part: Floats) -> Floats:
            point = start.copy()
            point[free] = part
            return point

        def watch(part: Floats) -> None:
            nonlocal latest
            latest = whole(part)
            cubic = len(free) ** 2 * (len(free) + numeric.row_count) if method == "SLSQP" else 0
            self.work += 2 * self._step_work + 1.5e-9 * cubic
            if self.deadline.expired or np.abs(part).max() > _FAR:
                raise _OutOfTime

        values = _remembering(lambda part: numeric.values(whole(part)))
        jacobian = _remembering(lambda part: numeric.jacobian(whole(part))[:, free])
        minimize: Any = optimize.minimize
        try:
            answer = minimize(
                lambda part: weight * values(part)[0],
                start[free],
                jac=lambda part: weight * jacobian(part)[0],
                method=method,
                bounds=optimize.Bounds(*box.take(free)),
                constraints=self._constraints(box, values, jacobian),
                callback=watch,
                options={"maxiter": 200 + 4 * len(free), **options},
            )
        except _OutOfTime:
            return latest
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
