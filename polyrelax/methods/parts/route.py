"""Solves the parts that share no variable one by one, since one tree would multiply their nodes."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from polyrelax.conic.safe.bounds import Bound, BoundKind
from polyrelax.methods.parts.components import independent_parts
from polyrelax.model import costs
from polyrelax.run.context import Context
from polyrelax.run.findings import Findings
from polyrelax.run.route import Goal, Route, Steps
from polyrelax.run.scheduler import Scheduler

# Each part gets this much work. Those that stay open start again with several times as much.
_FIRST_WORK = 0.3
_GROWTH = 5.0
# If one part has this share of the terms, the others hardly slow it down.
_DOMINANT = 0.6


def _steps(context: Context) -> Steps:
    from polyrelax.methods import ROUTES

    findings, numeric = context.findings, context.numeric
    # A small model is likely to be solved whole before that.
    yield costs.rewriting(context.model.terms) + 0.1 * findings.is_small
    if len(split := sorted(independent_parts(numeric), key=lambda part: len(part[0]))) < 2:
        return
    if split[-1][1].term_count > _DOMINANT * context.model.terms and not findings.is_small:
        return
    findings.tell(f"{len(split)} independent parts")
    if context.schedule is not None:
        context.schedule.take_over(context)
    known = context.incumbent()
    point = numeric.box.flat_point() if known is None else known.copy()
    share = 0.5 * findings.tolerance / len(split)
    settings = replace(
        context.settings, start=None, gap=0.3 * context.settings.gap * (known is None), absolute_gap=share
    )
    parts = [Findings(problem, settings, findings.deadline) for _, problem in split]
    for part, (indices, _) in zip(parts, split, strict=True):
        part.raise_bound(Bound(part.numeric.objective_floor(part.numeric.box)), "presolve")
        if known is not None:
            part.offer(known[indices], "start")
    work = _FIRST_WORK
    while unsettled := [k for k, part in enumerate(parts) if not (part.is_settled or part.is_exhausted)]:
        for number in unsettled:
            yield 0.0
            part, limit = parts[number], context.deadline.after(work if len(unsettled) > 1 else math.inf)
            scheduler = Scheduler(part, ROUTES, limit, key=str(work))
            try:
                while scheduler.step():
                    if len(unsettled) == 1 and part.best is not None:
                        point[split[number][0]] = part.best.point
                        _report(context, parts, point)
            finally:
                scheduler.close()
            part.is_exhausted |= not limit.expired
            if part.infeasibility_proof:
                return context.prove(Bound(math.inf, part.infeasibility_kind), "one of its independent parts")
            if part.best is not None:
                point[split[number][0]] = part.best.point
            if number == unsettled[-1] or len(parts) <= 20 or context.deadline.expired:
                _report(context, parts, point)
        work *= _GROWTH


def _report(context: Context, parts: list[Findings], point: np.ndarray) -> None:
    total = math.fsum(part.value for part in parts)
    if total < context.findings.value - 1e-3 * context.findings.tolerance:
        context.offer(point)
    bounds = [part.bound for part in parts]
    total = math.fsum(b.value for b in bounds) - 1e-15 * math.fsum(abs(b.value) for b in bounds)
    kind = BoundKind.SAFE if all(b.kind is BoundKind.SAFE for b in bounds) else BoundKind.NUMERICAL
    context.prove(
        Bound(total, kind, any(b.by_tolerances for b in bounds), all(b.is_checked for b in bounds)),
        f"solving each of {len(parts)} independent parts",
    )


ROUTE = Route(
    name="independent parts",
    method="global",
    goal=Goal.BOUND,
    steps=_steps,
    suits=lambda context: not context.settings.checkpoint,
    weight=8.0,
)
