"""Runs the compiled search in slices, and has its points judged."""

from __future__ import annotations

import math

from polyrelax.conic.safe.bounds import Bound
from polyrelax.model import costs
from polyrelax.model.text import counted
from polyrelax.presolve.propagation import round_inward
from polyrelax.run.context import Context
from polyrelax.run.route import Goal, Route, Steps

# Its matrices are dense, with a row for each variable and each row of the model.
_MOST_ACTIVITIES = 500
_SLICE = 4e-3
# It gives up after this many nodes that could not be pruned, or points that were rejected.
_MOST_STUCK = 200
# A depth-first bound stands still until the end, so the scheduler cannot tell how near that is. The search
# runs alone at first, and then while the whole tree looks short. After a trial, it leaves a hopeless one.
_HEAD_START, _SHORT, _TRIAL, _HOPELESS = 0.04, 1.0, 0.2, 100.0


def _suits(context: Context) -> bool:
    settings, numeric = context.settings, context.numeric
    if not settings.leaves_relaxation_open or settings.checkpoint or context.model.degree != 2:
        return False
    if numeric.size + numeric.row_count > _MOST_ACTIVITIES or numeric.spin.any():
        return False
    table = numeric.monomials
    if not numeric.discrete.any() or numeric.term_row[table.degrees[numeric.term_monomial] == 2].any():
        return False
    # Each variable of a convex quadratic has a square as written. Presolve drops those of binaries.
    curved = set(table.variable[table.degrees[table.owner] == 2].tolist())
    written = context.findings.numeric.monomials
    return bool(max((own.exponent == 2).sum() for own in (table, written)) >= len(curved))


def _steps(context: Context) -> Steps:
    numeric, deadline = context.numeric, context.deadline
    yield (work := 5e-4 + 3 * costs.eigenvalues(numeric.size + numeric.row_count))
    from polyrelax.methods.convex_qp.program import convex_program
    from polyrelax.methods.convex_qp.search import Search

    with context.building():
        box = round_inward(numeric, numeric.box)
        built = None if box is None else convex_program(numeric, box)
    deadline.spend(work)
    if built is None:
        return
    search, started, own_level, rejected = Search(*built), deadline.spent, math.inf, 0
    while not search.has_ended and search.stuck + rejected < _MOST_STUCK:
        spent = deadline.spent - started
        whole = spent if spent < _HEAD_START else spent / max(search.share_done, 1e-9)
        if spent > _TRIAL and whole > _HOPELESS:
            return
        with context.undisturbed(whole if whole < _SHORT else math.inf):
            yield 0.0
            if (point := search.step(min(context.level(), own_level), _SLICE, deadline)) is not None:
                if (found := context.offer(point)).is_feasible:
                    own_level = min(own_level, found.value - 0.5 * context.settings.tolerance(found.value))
                rejected += not found.is_feasible
        if search.has_ended or context.schedule is None or context.schedule.is_leading(context):
            context.findings.nodes = search.nodes
        how = f"branch and bound on convex QPs, in {counted(search.nodes, 'node')}"
        context.prove(Bound(search.bound), how)


ROUTE = Route(name="qp tree", method="global", goal=Goal.BOUND, steps=_steps, suits=_suits, weight=4.0)
