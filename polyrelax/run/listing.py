"""`--all`: once the optimal value is known, a second search that keeps every point which reaches it.

Presolve's steps map minimizers one to one. What trees assume of some minimizer only is not used here.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from polyrelax.model.arrays import Floats
from polyrelax.model.limits import MAX_LISTED
from polyrelax.run.context import Context
from polyrelax.run.findings import Candidate, Findings
from polyrelax.run.presolving import presolved
from polyrelax.run.reduced import ReducedModel
from polyrelax.run.route import Route

COMPLETE = "The list of minimizers is complete."
TOO_MANY = f"More than {MAX_LISTED:,} points reach this value, which is the limit of the list."
UNFINISHED = "The search for further minimizers did not end, so the list may miss some."


class Listing:
    """The best point so far, and the minimizers that a method's search has `found`."""

    def __init__(self, context: Context) -> None:
        self.context = context
        assert context.findings.best is not None
        self.best, self.found = context.findings.best, list[Candidate]()

    def level(self) -> float:
        return self.best.merit + self.context.findings.tie(self.best)

    def judged(self, point: Floats) -> Candidate:
        findings = self.context.findings
        restored = findings.numeric.nearest_allowed(self.context.model.reformulation.restore(point)) + 0.0
        candidate = findings.judge(restored)
        candidate = findings.held_strictly(candidate) if candidate.is_feasible else candidate
        if candidate.is_feasible and candidate.merit < self.best.merit:
            self.best = candidate
        return candidate


def _distinct(candidates: list[Candidate], part: slice, reach: Floats) -> list[Candidate]:
    kept: list[Candidate] = []
    for candidate in candidates:
        points = np.array([other.point[part] for other in kept]).reshape(-1, len(reach))
        if not np.isclose(points, candidate.point[part], rtol=1e-11, atol=reach).all(axis=1).any():
            kept.append(candidate)
    return kept


def list_all(findings: Findings, model: ReducedModel, routes: Iterable[Route]) -> None:
    if findings.best is None or not findings.is_closed or findings.unboundedness_proof:
        findings.is_complete = bool(findings.infeasibility_proof) and findings.best is None
        return
    findings.stage, position = "all solutions", len(findings.remarks)
    findings.remarks.append(UNFINISHED)
    context = Context.of(findings, model, findings.deadline, "global", "all")
    # The best point may be better than any exact one by the doubt in its value, which a cutoff must allow.
    if (own := presolved(context, 2 * findings.tie(findings.best))) is None:
        return
    listing = Listing(context.on(own))
    verdict = next(filter(None, (route.lists(listing) for route in routes if route.lists)), UNFINISHED)
    with findings.lock:
        findings.remarks[position], findings.is_complete = verdict, verdict == COMPLETE
        if findings.is_complete or len(listing.found) >= len(findings.minimizers):
            # Where two operands of a maximum tie, a polynomial form has two points for one of the user's.
            own_part = slice(len(findings.given.own_names))
            found, units = listing.found, np.clip(findings.numeric.box.width[own_part], 1e-100, 1.0)
            if findings.algebraic_judge is not None:
                found = _distinct(found, own_part, units * (1e-7 if own.problem.objective.degree else 1e-14))
            rest = sorted(found, key=lambda candidate: np.round(candidate.point, 7).tolist())
            ranked = sorted(rest, key=lambda candidate: candidate.value > listing.level())
            findings.minimizers = ranked[:MAX_LISTED]
