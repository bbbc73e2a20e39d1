"""MOSEK and every other solver that CVXPY has installed."""

from __future__ import annotations

import threading
from contextlib import nullcontext
from typing import Any

import cvxpy
import numpy as np
from cvxpy.reductions.solution import Solution as CvxpySolution
from scipy import sparse

from polyrelax.conic.program import ConeProgram, Effort, Outcome, Solution, Watcher, pack, triangle, unpack
from polyrelax.host.forks import in_child
from polyrelax.host.quiet import quiet_warnings
from polyrelax.model import costs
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
# Solvers refuse a limit of zero or infinity, and some count milliseconds in 32 bits.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 1e-3, 2e6
# CVXPY numbers its objects by one counter, and some solvers behind it keep one environment for the process.
# So threads take turns. No work is spent during a turn, so no route is paused in one.
_turn = threading.Lock()
_REENTRANT = ("MOSEK", "CLARABEL", "HIGHS", "SCIPY")


def _free_turn() -> None:
    global _turn
    _turn = threading.Lock()


in_child(_free_turn)


def solver_options(solver: str, seconds: float) -> dict[str, Any]:
    """The time limit and one thread, as each solver spells them. The other cores are for the workers."""
    seconds = min(max(seconds, _SHORTEST_SECONDS), _LONGEST_SECONDS)
    options: dict[str, dict[str, Any]] = {
        "MOSEK": {
            "mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds, "MSK_IPAR_NUM_THREADS": 1},
            # The duals of a run that stalls or is cut short still give a safe bound.
            "accept_unknown": True,
        },
        "GUROBI": {"TimeLimit": seconds, "Threads": 1},
        "SCIP": {"scip_params": {"limits/time": seconds, "lp/threads": 1}},
        "CPLEX": {"cplex_params": {"timelimit": seconds, "threads": 1}},
        "COPT": {"TimeLimit": seconds, "Threads": 1},
        "XPRESS": {"timelimit": seconds, "threads": 1},
        "CLARABEL": {"time_limit": seconds, "max_threads": 1},
        # HiGHS refuses a thread count other than the one with which this process has used it before.
        "HIGHS": {"time_limit": seconds},
        "OSQP": {"time_limit": seconds},
        "QPALM": {"time_limit": seconds},
        "SCS": {"time_limit_secs": seconds},
        "GLOP": {"time_limit_sec": seconds},
        "PDLP": {"time_limit_sec": seconds},
        "SCIPY": {"scipy_options": {"method": "highs", "time_limit": seconds}},
        "SDPA": {"numThreads": 1},
    }
    return options.get(solver, {})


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
        with _turn:
            self._unknown = cvxpy.Variable(len(program.cost))
            self._cost = cvxpy.Parameter(len(program.cost))
            self._constraints = cone_constraints(program, self._unknown)
            objective = cvxpy.Minimize(self._cost @ self._unknown)
            self._problem = cvxpy.Problem(objective, [constraint for constraint, _ in self._constraints])

    def solve(self, cost: Floats, deadline: Deadline, is_enough: Watcher | None = None) -> Solution:
        deadline.spend(0.02 + costs.conic(self._program.cones.semidefinite, self._program.matrix.nnz))
        self._cost.value = cost
        try:
            with _turn:
                _, chain, inverse_data = self._problem.get_problem_data(self._solver)
        except cvxpy.SolverError:
            raise UsageError(
                f"solver '{self._solver.lower()}' cannot take a relaxation with {self._program.describe()}; "
                "use --solver auto, or --relaxation lp"
            ) from None
        try:
            with nullcontext() if self._solver in _REENTRANT else _turn, quiet_warnings():
                self._problem.solve(solver=self._solver, **solver_options(self._solver, deadline.remaining))
        except Exception:  # Each solver raises its own kinds.
            return Solution.empty(self._program, Outcome.FAILED)
        solution = Solution.empty(self._program, _OUTCOMES.get(self._problem.status, Outcome.FAILED))
        if self._unknown.value is not None:
            solution.primal[:] = self._unknown.value
        is_infeasible = solution.outcome is Outcome.INFEASIBLE
        if is_infeasible and self._solver == "MOSEK":
            self._unpack_mosek_ray(chain, inverse_data)
        for constraint, rows in self._constraints:
            if all(variable.value is not None for variable in constraint.dual_variables):
                solution.dual[rows] = _dual_of(constraint, rows)
        # Gurobi's time limit reads as "infeasible, inaccurate". After MOSEK, `auto` has other solvers to try.
        needs_ray = self._solver == "MOSEK" or self._problem.status == cvxpy.INFEASIBLE_INACCURATE
        if is_infeasible and needs_ray and not solution.dual.any():
            return Solution.empty(self._program, Outcome.FAILED)
        return solution

    def _unpack_mosek_ray(self, chain: Any, inverse_data: list[Any]) -> None:
        """CVXPY leaves the ray among its statistics, for the constraints as MOSEK got them.

        The way back to ours is that of an optimum's duals, so the ray passes for those of one.
        """
        if not (ray := (self._problem.solver_stats.extra_stats or {}).get("IIS")):
            return
        point = {self._unknown.id: np.zeros(self._unknown.size)}
        solution = CvxpySolution(cvxpy.OPTIMAL, 0.0, point, ray, {})
        for reduction, data in reversed(list(zip(chain.reductions[:-1], inverse_data, strict=False))):
            solution = reduction.invert(solution, data)
        self._problem.unpack(solution)


def _dual_of(constraint: Any, rows: Indices) -> Floats:
    value = constraint.dual_value
    if isinstance(constraint, cvxpy.SOC):
        return np.column_stack([np.ravel(value[0]), np.reshape(value[1], (len(rows), -1))])
    return pack(np.asarray(value)) if isinstance(constraint, cvxpy.PSD) else np.ravel(value)
