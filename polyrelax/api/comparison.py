"""The `compare` command: each relaxation of one model, under one time limit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from polyrelax.api.bounding import bound_within, no_bound
from polyrelax.api.result import RESULT_FORMAT_VERSION
from polyrelax.api.solving import solve_within
from polyrelax.model.deadline import Deadline
from polyrelax.model.errors import LimitError, NotApplicable
from polyrelax.model.problem import Problem, require_problem
from polyrelax.model.settings import RELAXATIONS, SEPARATED_CUTS, Settings
from polyrelax.run.findings import relative_gap
from polyrelax.run.supervisor import INTERRUPTED, TIME_LIMIT

_SHOWN = ("relaxation", "cuts", "status", "bound", "bound_kind", "size", "seconds", "solver", "message")


def compare(problem: Problem, **options: Any) -> dict[str, Any]:
    """The object that `compare --json` prints. The options are those of the command."""
    settings = Settings.of(**options)
    return compare_within(problem, settings, Deadline(settings.time_limit))


def compare_within(problem: Problem, settings: Settings, deadline: Deadline) -> dict[str, Any]:
    """Cheap relaxations go first, and each may take a triple share of the time that is left."""
    require_problem(problem)
    local = replace(
        settings, method="local", relaxation=None, basis="standard", lifting="auto", certificate=None
    )
    found = solve_within(problem, local, Deadline(5.0, deadline.share(0.1)))
    rows, is_interrupted = [], found.message.startswith(INTERRUPTED)
    for left, name in zip(range(len(RELAXATIONS), 0, -1), RELAXATIONS, strict=True):
        cuts = settings.cuts and tuple(
            c for c in settings.cuts if name != "lasserre" or c not in SEPARATED_CUTS
        )
        own = replace(local, relaxation=name, cuts=cuts, order=settings.order if name == "lasserre" else None)
        limit = deadline.share(0.95 * min(1.0, 3 / (left + 2)))
        entries = no_bound(problem.sense, own, limit, INTERRUPTED if is_interrupted else TIME_LIMIT).to_dict()
        try:
            if not (is_interrupted or deadline.expired):
                entries = bound_within(problem, own, limit).to_dict()
        except (NotApplicable, LimitError) as refusal:
            entries |= {"status": "not applicable", "message": refusal.message, "seconds": limit.elapsed}
        is_interrupted |= entries["message"].startswith(INTERRUPTED)
        is_known = found.objective is not None and entries["bound"] is not None
        gap = relative_gap(found.objective or 0.0, entries["bound"]) if is_known else None
        rows.append({key: entries[key] for key in _SHOWN} | {"gap": gap})
    return {
        "sense": str(problem.sense),
        "objective": found.objective,
        "relaxations": rows,
        "seconds": deadline.elapsed,
        "format_version": RESULT_FORMAT_VERSION,
    }
