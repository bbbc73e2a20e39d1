"""MOSEK and every other solver that CVXPY has installed."""

from __future__ import annotations

import math
import warnings
from typing import Any

import cvxpy
import numpy as np
from scipy import sparse

from polyrelax.conic.program import ConeProgram, Effort, Outcome, Solution, Watcher, pack, triangle, unpack
from polyrelax.model.arrays import Floats, Indices
from polyrelax.model.deadline import Deadline
from polyrelax.model.errors import UsageError

_OUTCOMES = {
    cvxpy.OPTIMAL: Outcome.SOLVED,
    cvxpy.OPTIMAL_INACCURATE: Outcome.STOPPED,
    cvxpy.USER_LIMIT: Outcome.STOPPED,
    cvxpy.INFEASIBLE: Outcome.INFEASIBLE,
    cvxpy.INFEASIBLE_INACCURATE: Outcome.INFEASIBLE,
    cvxpy.UNBOUNDED: Outcome.UNBOUNDED,
}


def installed_solvers() -> list[str]:
    return [name.lower() for name in cvxpy.installed_solvers()]


def cone_constraints(program: ConeProgram, unknown: Any) -> list[tuple[Any, Indices]]:
    """The program's cones as CVXPY constraints on `unknown`, each with the rows that it stands for."""
    matrix, cones = program.matrix.tocsr(), program.cones

    def forms(rows: Indices) -> Any:
        return matrix[rows] @ unknown + program.constant[rows]

    constraints: list[tuple[Any, Indices]] = []
    if len(rows := np.arange(cones.zero)):
        constraints.append((-forms(rows) == 0, rows))
    if len(rows := np.arange(cones.zero, cones.linear_rows)):
        constraints.append((forms(rows) >= 0, rows))
    for size, group in cones.second_order_groups:
        tails = cvxpy.reshape(forms(group[:, 1:].ravel()), (len(group), size - 1), order="C")
        constraints.append((cvxpy.SOC(forms(group[:, 0]), tails, axis=1), group))
    for order, group in cones.semidefinite_groups:
        weights = triangle(order)[2]
        source = np.rint(unpack(np.arange(len(weights)) * weights, order)).astype(int).ravel()
        spread = sparse.csr_array((1 / weights[source], (np.arange(order * order), source)))
        for rows in group:
            constraints.append((cvxpy.reshape(spread @ forms(rows), (order, order), order="C") >> 0, rows))
    return constraints


class CvxpyAdapter:
    def __init__(self, program: ConeProgram, effort: Effort, solver: str) -> None:
        self._program, self._solver = program, solver.upper()
        self._unknown = cvxpy.Variable(len(program.cost))
        self._cost = cvxpy.Parameter(len(program.cost))
        self._constraints = cone_constraints(program, self._unknown)
        objective = cvxpy.Minimize(self._cost @ self._unknown)
        self._problem = cvxpy.Problem(objective, [constraint for constraint, _ in self._constraints])

    def solve(self, cost: Floats, deadline: Deadline, is_enough: Watcher | None = None) -> Solution:
        self._cost.value = cost
        try:
            self._problem.get_problem_data(self._solver)
        except cvxpy.SolverError:
            raise UsageError(
                f"solver '{self._solver.lower()}' cannot take a relaxation with {self._program.describe()}; "
                "use --solver auto, or --relaxation lp"
            ) from None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._problem.solve(solver=self._solver, **self._time_option(deadline.remaining))
        except Exception:  # Each solver raises its own kinds.
            return Solution.empty(self._program, Outcome.FAILED)
        solution = Solution.empty(self._program, _OUTCOMES.get(self._problem.status, Outcome.FAILED))
        if self._unknown.value is not None:
            solution.primal[:] = self._unknown.value
        for constraint, rows in self._constraints:
            if all(variable.value is not None for variable in constraint.dual_variables):
                solution.dual[rows] = _dual_of(constraint, rows)
        return solution

    def _time_option(self, seconds: float) -> dict[str, Any]:
        if seconds == math.inf:
            return {}
        if self._solver == "MOSEK":
            return {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}}
        return {"time_limit": max(seconds, 1e-3)} if self._solver in ("HIGHS", "CLARABEL", "OSQP") else {}


def _dual_of(constraint: Any, rows: Indices) -> Floats:
    value = constraint.dual_value
    if isinstance(constraint, cvxpy.SOC):
        return np.column_stack([np.ravel(value[0]), np.reshape(value[1], (len(rows), -1))])
    return pack(np.asarray(value)) if isinstance(constraint, cvxpy.PSD) else np.ravel(value)
