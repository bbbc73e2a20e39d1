"""`--method lasserre`, and the same orders as stages of `auto`."""

from __future__ import annotations

import math
from itertools import islice

from polyrelax.conic.program import Effort, Solution
from polyrelax.conic.solvers import ConeSolver
from polyrelax.lasserre import Layout, Moments, build_moments, build_system, choose_layout
from polyrelax.lasserre.program import with_slope
from polyrelax.model.deadline import Deadline
from polyrelax.model.moments import Spread
from polyrelax.search.multistart import multistart, starts
from polyrelax.search.workspace import Workspace
from polyrelax.strategy.bounding import has_served, record_solution
from polyrelax.strategy.preparation import building

_METHOD = "lasserre"
_SAMPLES = 12
# Beyond this many orders above the lowest, double precision no longer tells the moments apart.
_EXTRA_ORDERS = 8


class Hierarchy:
    """Solves one order after another on a workspace, and gives bounds and points to its record."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._settings = space, space.record.settings
        with building(space.record):
            cuts = ("box",) if self._settings.cuts is None else self._settings.cuts
            self._system = build_system(space.numeric, cuts=cuts, lean=True)
        self.order = self._settings.order or self._system.lowest_order
        self.spread: Spread | None = None
        self.is_fresh = self.is_paying = True
        # A costly relaxation's value met the best point. Only accuracy is missing, which no order can give.
        self.is_exhausted = False
        self._last_order = self._settings.order or self._system.lowest_order + _EXTRA_ORDERS
        self._last_size = 0

    def next_layout(self, seconds: float) -> Layout | None:
        """The next order, if it should be solved in that time."""
        if self.is_exhausted or self.order > self._last_order or self._space.record.deadline.expired:
            return None
        with building(self._space.record):
            layout = choose_layout(self._system, self.order, self._settings.sparsity, seconds)
        if layout is None or layout.seconds > seconds:
            return None
        # With two-valued variables alone, or within the Newton polytope, the bases stop growing.
        may_stall = self._system.two_valued or not (self._system.inequalities or self._system.equations)
        return None if layout.size == self._last_size and may_stall else layout

    def solve(self, layout: Layout, deadline: Deadline) -> None:
        space, record = self._space, self._space.record
        self.order, self._last_size = layout.outline.order + 1, layout.size
        self.is_fresh = False
        with building(record):
            relaxation = build_moments(layout)
        program = relaxation.program
        record.begin(f"lasserre order {layout.outline.order}", f"{layout.describe()}: {program.describe()}")
        solver = ConeSolver(program, self._settings.solver, Effort(accuracy=1e-9))

        def is_enough(solution: Solution) -> bool:
            """Between the slices of a first-order solver, which gives points long before it converges."""
            if solution.has_point and not record.is_settled:
                space.polish(self._system.frame.restore(solution.primal[: space.numeric.size]), _METHOD)
            return has_served(space, program, solution, _METHOD)

        before = record.bound.value
        solution = solver.solve(deadline, is_enough=is_enough)
        record_solution(space, program, solution, _METHOD)
        gain = record.bound.value - before
        self.is_paying = not math.isfinite(before) or gain > 0.25 * min(record.value - before, abs(before))
        if not solution.has_point or record.infeasibility_proof:
            return
        record.begin("extraction")
        moments = Moments(relaxation, solution.primal)
        for point in moments.points(record.generator):
            if record.deadline.expired:
                return
            space.polish(point, _METHOD)
        self.spread = moments.spread()
        value = program.value(solution.primal)
        if not moments.is_flat:
            multistart(space, islice(starts(space, self.spread), _SAMPLES), _SAMPLES, _METHOD, deadline, True)
        is_missing = not record.is_closed and record.value > value + 0.01 * abs(value) + 1e-3
        if is_missing and not moments.is_flat and layout.seconds < 0.05 * deadline.remaining:
            slope = 1e-3 * record.generator.standard_normal(space.numeric.size)
            if (tilted := solver.solve(deadline, with_slope(program, slope))).has_point:
                space.polish(Moments(relaxation, tilted.primal).spread().mean, _METHOD)
        noise = 1e-7 * float(abs(program.cost).sum())
        self.is_exhausted = abs(record.value - value) <= noise + record.tolerance and space.numeric.size > 100
        if record.is_closed and record.bound_method == _METHOD:
            record.route = f"Proved by the {layout.describe()}."


def climb(space: Workspace) -> None:
    """Raises the order while the gap is open and time is left. The first order is always tried."""
    record, hierarchy = space.record, Hierarchy(space)
    layout = hierarchy.next_layout(record.deadline.remaining) or hierarchy.next_layout(math.inf)
    while layout is not None:
        hierarchy.solve(layout, record.deadline.share(0.9))
        if record.should_stop:
            return
        layout = hierarchy.next_layout(min(record.deadline.remaining, 3600))
