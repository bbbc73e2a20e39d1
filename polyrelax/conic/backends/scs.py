"""SCS: a first-order method, best for large PSD blocks. Each solve starts from the one before."""

from __future__ import annotations

import _thread
import threading
from typing import Any

import scs
from scipy import sparse

from polyrelax.conic.program import ConeProgram, Effort, Outcome, Solution, Watcher
from polyrelax.host.forks import in_child
from polyrelax.model import costs
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline

_OUTCOMES = {
    scs.SOLVED: Outcome.SOLVED,
    scs.SOLVED_INACCURATE: Outcome.STOPPED,
    scs.INFEASIBLE: Outcome.INFEASIBLE,
    scs.INFEASIBLE_INACCURATE: Outcome.INFEASIBLE,
    scs.UNBOUNDED: Outcome.UNBOUNDED,
}
_ITERATIONS = 50_000
# SCS cannot be cancelled, so it runs in slices, and the deadline is read between them.
_SLICE_ITERATIONS = 2_500


class _Interrupts:
    """SCS takes Ctrl-C for itself while any of its solves runs. The program still gets it, and only once."""

    def __init__(self) -> None:
        self.reset()
        in_child(self.reset)

    def reset(self) -> None:
        self._lock, self._running, self._is_passed_on = threading.Lock(), 0, False

    def solve(self, solver: Any) -> Any:
        with self._lock:
            self._is_passed_on &= self._running > 0
            self._running += 1
        try:
            answer = solver.solve()
            if answer["info"]["status_val"] != scs.SIGINT:
                return answer
            with self._lock:
                if not self._is_passed_on:
                    self._is_passed_on = True
                    _thread.interrupt_main()
            raise KeyboardInterrupt
        finally:
            with self._lock:
                self._running -= 1


_INTERRUPTS = _Interrupts()


class ScsAdapter:
    def __init__(self, program: ConeProgram, effort: Effort) -> None:
        self._program, self._effort = program, effort
        self._solver: Any = None

    def solve(self, cost: Floats, deadline: Deadline, is_enough: Watcher | None = None) -> Solution:
        if self._solver is None:
            self._solver = self._set_up(cost)
        else:
            self._solver.update(c=cost)
        done, most = 0, self._effort.iterations or _ITERATIONS
        step = costs.splitting_step(self._program.cones.semidefinite, self._program.matrix.nnz)
        while True:
            count = min(most - done, _SLICE_ITERATIONS, 200 + done // 2 if is_enough else most)
            seconds = min(max(deadline.remaining, 1e-3), 1e9)
            self._solver.update(time_limit_secs=seconds, max_iters=count)
            answer = _INTERRUPTS.solve(self._solver)
            status = answer["info"]["status_val"]
            done += count
            deadline.spend(step * (10 + answer["info"]["iter"]))
            solution = Solution(_OUTCOMES.get(status, Outcome.FAILED), answer["x"], answer["y"])
            if status != scs.SOLVED_INACCURATE or done >= most or deadline.expired:
                return solution
            if is_enough and is_enough(solution):
                return solution

    def _set_up(self, cost: Floats) -> Any:
        program, cones = self._program, self._program.cones
        accuracy = self._effort.accuracy or 1e-7
        return scs.SCS(
            {"A": sparse.csc_matrix(-program.matrix), "b": program.constant, "c": cost},
            {
                "z": cones.zero,
                "l": cones.nonnegative,
                "q": list(cones.second_order),
                "s": list(cones.semidefinite),
            },
            verbose=False,
            eps_abs=accuracy,
            eps_rel=accuracy,
            linear_solver="qdldl",
        )
