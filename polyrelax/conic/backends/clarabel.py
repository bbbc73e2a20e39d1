"""Clarabel: an interior-point method, best for second-order cones and small PSD blocks."""

from __future__ import annotations

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from polyrelax.conic.backends.panics import quiet_panics
from polyrelax.conic.program import ConeProgram, Effort, Outcome, Solution, Watcher, triangle, triangle_size
from polyrelax.model import costs
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.model.errors import LimitError
from polyrelax.model.limits import MAX_SOLVER_BYTES

_MANY_CONES = 500
# Among many small blocks, a factorization without supernodes is the quicker.
_MANY_BLOCKS, _SMALL_BLOCK = 20, 20
_OUTCOMES = {
    "Solved": Outcome.SOLVED,
    "AlmostSolved": Outcome.SOLVED,
    "PrimalInfeasible": Outcome.INFEASIBLE,
    "AlmostPrimalInfeasible": Outcome.INFEASIBLE,
    "DualInfeasible": Outcome.UNBOUNDED,
    "AlmostDualInfeasible": Outcome.UNBOUNDED,
    "MaxIterations": Outcome.STOPPED,
    "MaxTime": Outcome.STOPPED,
    "CallbackTerminated": Outcome.STOPPED,
    "InsufficientProgress": Outcome.STOPPED,
    "NumericalError": Outcome.STOPPED,
}


class ClarabelAdapter:
    def __init__(self, program: ConeProgram, effort: Effort) -> None:
        self._program, self._effort = program, effort
        self._solver: Any = None
        needed = 24 * sum(triangle_size(order) ** 2 for order in program.cones.semidefinite)
        if needed > MAX_SOLVER_BYTES:
            raise LimitError(
                f"Clarabel would need about {needed / 2**30:.0f} GiB for {program.describe()}, and the limit "
                f"is {MAX_SOLVER_BYTES // 2**30} GiB; use --solver scs, or a smaller relaxation"
            )
        # Clarabel packs the upper triangle by columns.
        self._row_order = np.arange(len(program.constant))
        for order, rows in program.cones.semidefinite_groups:
            row, column, _ = triangle(order)
            self._row_order[rows] = rows[:, np.lexsort((row, column))]

    def solve(self, cost: Floats, deadline: Deadline, is_enough: Watcher | None = None) -> Solution:
        whole = costs.interior_point(self._program.cones.semidefinite, self._program.matrix.nnz)

        def is_over(_: Any) -> bool:
            deadline.spend(3e-5 + whole / costs.INTERIOR_POINT_STEPS)
            return deadline.expired

        with quiet_panics():
            if self._solver is None:
                self._solver = self._set_up(cost)
            else:
                self._solver.update(q=cost)
            self._solver.set_termination_callback(is_over)
            answer = self._solver.solve()
        dual = np.empty(len(self._row_order))
        dual[self._row_order] = answer.z
        return Solution(_OUTCOMES.get(str(answer.status), Outcome.FAILED), np.array(answer.x), dual)

    def _set_up(self, cost: Floats) -> Any:
        program, cones = self._program, self._program.cones
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.equilibrate_enable = not program.is_scaled
        # Both would forbid updating the cost, and the relaxations split their own blocks.
        settings.presolve_enable = False
        settings.chordal_decomposition_enable = False
        if not cones.semidefinite or (
            len(cones.semidefinite) > _MANY_BLOCKS and max(cones.semidefinite) <= _SMALL_BLOCK
        ):
            settings.direct_solve_method = "qdldl"
        # On many small cones, refinement takes a quarter of the time and gains no digits.
        is_few = len(cones.second_order + cones.semidefinite) < _MANY_CONES
        settings.iterative_refinement_enable = is_few or max(cones.second_order, default=0) > 3
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = self._effort.accuracy or 1e-9
        settings.max_iter = self._effort.iterations or 200
        cone_list = [
            clarabel.ZeroConeT(cones.zero),
            clarabel.NonnegativeConeT(cones.nonnegative),
            *map(clarabel.SecondOrderConeT, cones.second_order),
            *map(clarabel.PSDTriangleConeT, cones.semidefinite),
        ]
        matrix = sparse.csc_matrix(-program.matrix.tocsr()[self._row_order])
        no_quadratic = sparse.csc_matrix((len(cost), len(cost)))
        constant = program.constant[self._row_order]
        return clarabel.DefaultSolver(no_quadratic, cost, matrix, constant, cone_list, settings)
