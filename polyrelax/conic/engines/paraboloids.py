"""An interior-point method for programs whose cones all say p(z) >= |r(z)|^2, as parabolic ones do.

Taken as a smooth inequality, such a cone adds one row to the Newton system, however long r is. The system
is solved as an arrow, so this method is only chosen where it is one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from polyrelax.conic.engines.arrow import Arrow
from polyrelax.conic.program import ConeProgram, Effort, Outcome, Solution, Watcher
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, expand_ranges, sum_by
from polyrelax.model.deadline import Deadline

_ITERATIONS = 80
_TO_BOUNDARY = 0.99
_DUAL_FLOOR = 1e-5
# Equations enter the normal equations with this weight, relative to the largest of the inequalities.
_EQUATION_WEIGHT = 1e3


def are_paraboloids(program: ConeProgram) -> bool:
    cones = program.cones
    if cones.semidefinite or not cones.second_order:
        return False
    heads = cones.linear_rows + np.cumsum(cones.second_order) - cones.second_order
    matrix = program.matrix.tocsr()
    is_parallel = not (matrix[heads] - matrix[heads + 1]).count_nonzero()
    return is_parallel and bool(np.allclose(program.constant[heads] - program.constant[heads + 1], 2))


class ParaboloidSolver:
    """A cone's rows are (p + 1, p - 1, 2r). The inequalities g >= 0 are the linear ones, then p - |r|^2."""

    def __init__(self, program: ConeProgram, effort: Effort) -> None:
        self._program, self._effort, cones = program, effort, program.cones
        sizes = np.array(cones.second_order)
        self._heads = cones.linear_rows + np.cumsum(sizes) - sizes
        owner, self._tails = expand_ranges(self._heads + 2, sizes - 2)
        self._owner = owner + cones.nonnegative
        matrix, constant = self._without_defined_columns()
        signed = np.concatenate([np.arange(cones.zero, cones.linear_rows), self._heads])
        self._linear, self._linear_constant = matrix[signed], constant[signed] - (signed >= cones.linear_rows)
        self._roots: Any = sparse.csr_array(matrix[self._tails] / 2)
        self._root_constant = constant[self._tails] / 2
        self._equations, self._equation_constant = matrix[self._free_rows], constant[self._free_rows]

        # The Jacobian of the inequalities, above the equations, has a fixed pattern.
        linear, equations, roots = self._linear.tocoo(), self._equations.tocoo(), self._roots.tocoo()
        self._root_rows, width = roots.coords[0], matrix.shape[1]
        rows = np.concatenate(
            [linear.coords[0], len(signed) + equations.coords[0], self._owner[self._root_rows]]
        )
        columns = np.concatenate([linear.coords[1], equations.coords[1], roots.coords[1]])
        codes, entry = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
        self._jacobian = sparse.csr_array(
            (np.ones(len(codes)), np.divmod(codes, width)), shape=(len(signed) + len(self._free_rows), width)
        )
        fixed = linear.nnz + equations.nnz
        self._fixed_values = sum_by(entry[:fixed], np.concatenate([linear.data, equations.data]), len(codes))
        self._root_entry = entry[fixed:]
        self.arrow = Arrow(self._jacobian)
        self._last: Floats | None = None

    def _without_defined_columns(self) -> tuple[sparse.csr_array, Floats]:
        """An entry of X that only one equation holds is replaced by the rest of that equation."""
        program, zero = self._program, self._program.cones.zero
        matrix = program.matrix.tocsr()
        equations = matrix[:zero].tocsc()
        is_plain = np.bincount(matrix[self._tails].indices, minlength=matrix.shape[1]) == 0
        candidates = np.flatnonzero(is_plain & (np.diff(equations.indptr) == 1))
        self._defining, first = np.unique(equations.indices[equations.indptr[candidates]], return_index=True)
        self._defined = candidates[first]
        self._pivots = equations.data[equations.indptr[self._defined]]
        self._free_rows = np.setdiff1d(np.arange(zero), self._defining)
        kept = np.setdiff1d(np.arange(matrix.shape[1]), self._defined)
        rest = sparse.diags_array(-1 / self._pivots) @ matrix[self._defining][:, kept]
        stacked = sparse.csr_array(sparse.vstack([sparse.eye_array(len(kept)), rest], format="csr"))
        self._expand = stacked[np.argsort(np.concatenate([kept, self._defined]))]
        self._shift = np.zeros(matrix.shape[1])
        self._shift[self._defined] = -program.constant[self._defining] / self._pivots
        return sparse.csr_array(matrix @ self._expand), program.constant + matrix @ self._shift

    def _values(self, z: Floats) -> tuple[Floats, Floats]:
        roots = self._roots @ z + self._root_constant
        values = self._linear @ z + self._linear_constant
        return values - sum_by(self._owner, roots * roots, len(values)), roots

    def _linearize(self, roots: Floats) -> None:
        slopes = -2 * roots[self._root_rows] * self._roots.data
        self._jacobian.data = self._fixed_values + sum_by(self._root_entry, slopes, len(self._fixed_values))

    def solve(self, cost: Floats, deadline: Deadline, is_enough: Watcher | None = None) -> Solution:
        c, accuracy = self._expand.T @ cost, max(self._effort.accuracy or 1e-8, 1e-8)
        z = np.zeros(len(c)) if self._last is None else self._last
        values, roots = self._values(z)
        self._linearize(roots)
        count, is_near = len(values), self._last is not None
        pull = self._jacobian.T @ np.concatenate([np.ones(count), np.zeros(len(self._free_rows))])
        level = max(float(np.abs(c).sum() / max(np.abs(pull).sum(), 1e-300)), 1e-8)
        slacks = np.maximum(values, 0.0) + (
            max(float(np.abs(values).mean()), 1e-4) if is_near else 1 + np.abs(values).mean()
        )
        duals = np.concatenate([level * slacks.mean() / slacks, np.zeros(len(self._free_rows))])
        outcome = Outcome.STOPPED
        for _ in range(self._effort.iterations or _ITERATIONS):
            primal = np.concatenate([values - slacks, self._equations @ z + self._equation_constant])
            residual = c - self._jacobian.T @ duals
            gap = float(slacks @ duals[:count])
            # The normal equations leave the dual residual a floor, below which more steps only raise it.
            if max(np.abs(primal).max(), gap / (1 + abs(c @ z))) <= accuracy:
                outcome = Outcome.SOLVED if np.abs(residual).max() <= _DUAL_FLOOR else outcome
                if outcome is Outcome.SOLVED or gap <= 1e-3 * accuracy:
                    break
            deadline.spend(costs.interior_point([], self._jacobian.nnz) / costs.INTERIOR_POINT_STEPS)
            if deadline.expired or not np.isfinite(gap):
                break
            try:
                dz, ds, dy = self._step(slacks, duals, primal, residual)
            except np.linalg.LinAlgError:
                break
            length = _TO_BOUNDARY * min(
                _reach(slacks, ds), _reach(duals[:count], dy[:count]), 1 / _TO_BOUNDARY
            )
            z, slacks, duals = z + length * dz, slacks + length * ds, duals + length * dy
            values, roots = self._values(z)
            self._linearize(roots)
        is_usable = (
            outcome is Outcome.SOLVED
            or deadline.expired
            or np.abs(primal).max() + gap < 1e-4 * (1 + abs(c @ z))
        )
        if not is_usable:
            return Solution.empty(self._program, Outcome.FAILED)
        self._last = z
        return Solution(outcome, self._expand @ z + self._shift, self._cone_duals(cost, duals, roots))

    def _step(
        self, slacks: Floats, duals: Floats, primal: Floats, residual: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Mehrotra's predictor and corrector; the corrector also takes in the curvature of the cones."""
        count, jacobian = len(slacks), self._jacobian
        multipliers = duals[:count]
        ratios = multipliers / slacks
        weights = np.concatenate(
            [ratios, np.full(len(duals) - count, _EQUATION_WEIGHT * max(ratios.mean(), 1.0))]
        )
        weighted = self._roots.copy()
        weighted.data *= 2 * multipliers[self._owner[self._root_rows]]
        curvature = sparse.coo_array(self._roots.T @ weighted)
        solve: Callable[[Floats], Floats] = self.arrow.factor(jacobian.data, weights, curvature)

        def direction(target: Floats, shortfall: Floats) -> tuple[Floats, Floats, Floats]:
            pushed = -weights * shortfall
            pushed[:count] += target / slacks - multipliers
            dz = solve(jacobian.T @ pushed - residual)
            change = jacobian @ dz
            return dz, (change + shortfall)[:count], pushed - weights * change

        dz, ds, dy = direction(np.zeros(count), primal)
        length = min(_reach(slacks, ds), _reach(multipliers, dy[:count]), 1.0)
        gap = float(slacks @ multipliers)
        centring = max(float((slacks + length * ds) @ (multipliers + length * dy[:count]) / gap) ** 2, 1e-3)
        bent = primal - length * sum_by(self._owner, np.square(np.asarray(self._roots @ dz)), len(primal))
        return direction(centring * gap / count - length * ds * dy[:count], bent)

    def _cone_duals(self, cost: Floats, duals: Floats, roots: Floats) -> Floats:
        cones, count = self._program.cones, len(self._linear_constant)
        dual = np.zeros(len(self._program.constant))
        dual[self._free_rows], dual[cones.zero : cones.linear_rows] = (
            duals[count:],
            duals[: cones.nonnegative],
        )
        own, norms = (
            duals[cones.nonnegative : count],
            sum_by(self._owner, roots * roots, count)[cones.nonnegative :],
        )
        dual[self._heads], dual[self._heads + 1] = own * (1 + norms) / 2, own * (1 - norms) / 2
        dual[self._tails] = -duals[self._owner] * roots
        dual[self._defining] = (cost - self._program.matrix.T @ dual)[self._defined] / self._pivots
        return dual


def _reach(values: Floats, steps: Floats) -> float:
    """How far one can go before a value reaches zero."""
    return 1 / max(float((-steps / values).max()), 1e-300)
