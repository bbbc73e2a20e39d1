"""Chooses a solver for a program, and falls back to another when it fails."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Protocol

import numpy as np

from polyrelax.conic.program import ConeProgram, Effort, Outcome, Solution, triangle_size
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.model.errors import UsageError
from polyrelax.settings import require_choice

# An interior-point step factors a dense matrix with one row for each entry of a PSD block.
_INTERIOR_POINT_ORDER = 36
_INTERIOR_POINT_FALLBACK_ORDER = 70


class Adapter(Protocol):
    def solve(self, cost: Floats, deadline: Deadline) -> Solution: ...


@cache
def mosek_obstacle() -> str | None:
    """Why MOSEK cannot be used, or None if it can."""
    if find_spec("mosek") is None:
        return 'MOSEK is not installed: add it with pip install ".[mosek]", or use --solver auto'
    unlicensed = "MOSEK has no valid licence: put mosek.lic in ~/mosek, or use --solver auto"
    # Looking for the file first spares everyone without a licence a slow import.
    if not (os.environ.get("MOSEKLM_LICENSE_FILE") or Path("~/mosek/mosek.lic").expanduser().exists()):
        return unlicensed
    import mosek

    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error:
        return unlicensed
    return None


def require_solver(name: str) -> None:
    name = name.lower()
    if name == "mosek":
        if obstacle := mosek_obstacle():
            raise UsageError(obstacle)
    elif name not in ("auto", "clarabel", "scs"):
        from polyrelax.conic.cvxpy_adapter import installed_solvers

        require_choice("solver", name, ["auto", *installed_solvers()])


def estimated_seconds(orders: Iterable[int], entries: float) -> float:
    """A rough time to solve a program with these PSD blocks and nonzeros, known before it is built."""
    orders = list(orders)
    if max(orders, default=0) <= _INTERIOR_POINT_ORDER:
        sizes = np.array([triangle_size(order) for order in orders], float)
        return float(1.5e-5 * entries + np.sum(1e-9 * sizes**3 + 2e-6 * sizes**2))
    per_iteration = 2e-8 * entries + sum(1e-7 * order**2 + 2.5e-10 * order**3 for order in orders)
    return 1000 * per_iteration


def _candidates(program: ConeProgram, name: str) -> list[str]:
    if name != "auto":
        return [name]
    largest = max(program.cones.semidefinite, default=0)
    if largest <= _INTERIOR_POINT_ORDER:
        free = ["clarabel", "scs"]
    else:
        free = ["scs", "clarabel"] if largest <= _INTERIOR_POINT_FALLBACK_ORDER else ["scs"]
    return free if mosek_obstacle() else ["mosek", *free]


def _adapter(name: str, program: ConeProgram, effort: Effort) -> Adapter:
    if name == "clarabel":
        from polyrelax.conic.clarabel_adapter import ClarabelAdapter

        return ClarabelAdapter(program, effort)
    if name == "scs":
        from polyrelax.conic.scs_adapter import ScsAdapter

        return ScsAdapter(program, effort)
    from polyrelax.conic.cvxpy_adapter import CvxpyAdapter

    return CvxpyAdapter(program, effort, name)


class ConeSolver:
    """Solves one program, again and again if the cost changes, and sets each solver up only once."""

    def __init__(self, program: ConeProgram, name: str = "auto", effort: Effort | None = None) -> None:
        self._program, self._effort = program, effort or Effort()
        self._candidates = _candidates(program, name.lower())
        self._adapters: dict[str, Adapter] = {}
        self.name = self._candidates[0]

    def solve(self, deadline: Deadline, cost: Floats | None = None) -> Solution:
        program = self._program
        cost = program.cost if cost is None else cost
        if not (len(program.constant) and len(cost)):
            outcome = Outcome.UNBOUNDED if cost.any() else Outcome.SOLVED
            return Solution(outcome, np.zeros(len(cost)), np.zeros(len(program.constant)))
        solution = Solution.empty(program, Outcome.FAILED)
        if not all(np.isfinite(part).all() for part in (cost, program.constant, program.matrix.data)):
            return solution
        scale = float(np.abs(cost).max()) or 1.0
        for name in self._candidates:
            self.name = name
            solution = self._attempt(name, cost / scale, deadline)
            if solution.outcome is not Outcome.FAILED or deadline.expired:
                break
        return replace(solution, dual=solution.dual * scale)

    def _attempt(self, name: str, cost: Floats, deadline: Deadline) -> Solution:
        try:
            if name not in self._adapters:
                self._adapters[name] = _adapter(name, self._program, self._effort)
            solution = self._adapters[name].solve(cost, deadline)
        except (KeyboardInterrupt, SystemExit, UsageError):
            raise
        except BaseException:  # A panic in Clarabel's Rust code is no Exception.
            self._adapters.pop(name, None)
            return Solution.empty(self._program, Outcome.FAILED)
        if solution.outcome in (Outcome.SOLVED, Outcome.STOPPED) and not solution.has_point:
            return replace(solution, outcome=Outcome.FAILED)
        return solution
