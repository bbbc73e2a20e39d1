"""`--all`: once the optimal value is known, a second search that keeps every point which reaches it.

Presolve's steps map minimizers one to one. What trees assume of some minimizer only is not used here.
"""

from __future__ import annotations

import numpy as np

from polyrelax.boxes.clusters import Clusters
from polyrelax.boxes.pruners import ModelPruner
from polyrelax.boxes.search import BoxSearch
from polyrelax.finite.buckets import LARGEST_TABLE, MOST_KEPT, Elimination, order_for
from polyrelax.finite.descent import Descent
from polyrelax.finite.domains import domains_of
from polyrelax.finite.factors import balanced_factors
from polyrelax.heuristics.discrete import fixing, step_sizes
from polyrelax.heuristics.local import LocalSolver
from polyrelax.model.arrays import Floats
from polyrelax.model.intervals import Box
from polyrelax.model.limits import MAX_LISTED
from polyrelax.presolve.propagation import round_inward
from polyrelax.routes.presolve import presolved
from polyrelax.run.context import Context
from polyrelax.run.findings import Candidate, Findings
from polyrelax.run.reduced import ReducedModel
from polyrelax.run.repair import repaired

# Boxes shrink to this share of a variable's size. Those within that many of their widths are one solution.
_FINEST, _REACH = 1e-8, 10
# A group of more boxes, or a wider one, is no single point.
_LARGEST_CLUSTER, _WIDEST_CLUSTER = 4000, 1e4
_TABLE_OF_WIDE = 2**17
_SMALLEST_WIDE = 120

_COMPLETE = "The list of minimizers is complete."
_CONTINUUM = "The minimizers form a continuum, as far as doubles can tell, so only some are listed."
_FLAT = "The model is too flat at a minimizer to tell it from others nearby, so the list may miss some."
_TOO_MANY = f"More than {MAX_LISTED:,} points reach this value, which is the limit of the list."
_UNFINISHED = "The search for further minimizers did not end, so the list may miss some."


class _Listing:
    """Each way to list returns what is to be said of the list."""

    def __init__(self, context: Context) -> None:
        self._context, self._numeric = context, context.numeric
        assert context.findings.best is not None
        self.best, self.found = context.findings.best, list[Candidate]()
        self._local = LocalSolver(context.numeric, context.deadline)

    def level(self) -> float:
        return self.best.merit + self._context.findings.tie(self.best)

    def _judged(self, point: Floats) -> Candidate:
        findings = self._context.findings
        restored = findings.numeric.nearest_allowed(self._context.model.reformulation.restore(point)) + 0.0
        candidate = findings.judge(restored)
        candidate = findings.held_strictly(candidate) if candidate.is_feasible else candidate
        if candidate.is_feasible and candidate.merit < self.best.merit:
            self.best = candidate
        return candidate

    def by_tables(self) -> str | None:
        """None unless all variables have few values."""
        numeric, deadline = self._numeric, self._context.deadline
        domains = domains_of(numeric, np.zeros(numeric.size, bool))
        if not domains or (found := order_for(numeric, domains)) is None:
            return None
        is_narrow = found[0] <= MOST_KEPT
        factors = None if is_narrow else balanced_factors(numeric.problem.objective, domains, deadline)
        plan = Elimination(
            numeric, domains, found[1], LARGEST_TABLE if is_narrow else _TABLE_OF_WIDE, factors
        )
        # Long rows and many variables call for propagation.
        if plan.kept > MOST_KEPT or not (
            plan.is_exact or numeric.row_count == 1 or numeric.size < _SMALLEST_WIDE
        ):
            return None
        if not plan.fill(deadline):
            return _UNFINISHED
        descent = Descent(plan)
        for point, _ in descent.leaves(lambda: self.level() + float(plan.errors[0]), deadline):
            candidate, level = self._judged(point), self.level()
            if candidate.is_feasible:
                self.found = [own for own in (*self.found, candidate) if own.value <= level]
            if len(self.found) > MAX_LISTED:
                return _TOO_MANY
        return _COMPLETE if descent.has_ended and self.found else _UNFINISHED

    def by_boxes(self, root: Box) -> str:
        context, numeric, clusters = self._context, self._numeric, Clusters(self._numeric.size)
        pruner = ModelPruner(context.model, context.findings.written, keeps_ties=True)
        search, units = BoxSearch(pruner, root, step_sizes(numeric), dives=True), self._units()
        finest = _FINEST * units * ~numeric.discrete
        verdict = _COMPLETE
        while len(search) and verdict == _COMPLETE:
            batch, advice, is_leaf = search.step(self.level(), finest, context.deadline)
            if len(advice.values) and advice.values.min() < self.best.value - context.findings.tie(self.best):
                self._judged(advice.points[advice.values.argmin()])
            for leaf in np.flatnonzero(is_leaf).tolist():
                box = batch.take(slice(leaf, leaf + 1))
                if not numeric.discrete.all() or self._judged(box.lower[0]).is_feasible:
                    clusters.add(box, _REACH * (finest + 1e-13 * np.abs(box.lower[0]) * ~numeric.discrete))
            clusters.drop_from(self.level())
            if clusters.counts.max(initial=0) > _LARGEST_CLUSTER:
                verdict = _FLAT
            elif len(clusters) > MAX_LISTED:
                verdict = _TOO_MANY
            elif len(search) and context.deadline.expired:
                verdict = _UNFINISHED
        return self._represented(clusters, units, verdict)

    def _units(self) -> Floats:
        """What counts as 1 for each variable: that of the user's, or its whole range if that is less."""
        reformulation, size = self._context.model.reformulation, self._numeric.size
        kept = np.arange(size) if reformulation.kept is None else reformulation.kept
        scales = np.abs(reformulation.restore(np.ones(size)) - reformulation.restore(np.zeros(size)))[kept]
        widths = np.clip(self._context.findings.numeric.box.width[kept], 1e-100, 1.0)
        # The variable of an operation tells no two solutions apart, however narrow its range.
        most = np.where(kept < len(self._context.findings.given.own_names), 1.0, np.inf)
        return np.asarray(np.minimum(widths / np.maximum(scales, 1e-100), most))

    def _represented(self, clusters: Clusters, units: Floats, verdict: str) -> str:
        numeric, (lower, upper, bounds) = self._numeric, clusters.hulls
        sizes = np.maximum(units, np.abs(lower))
        is_wide = ~(upper - lower <= _WIDEST_CLUSTER * _FINEST * sizes).all(axis=1)
        points = [numeric.nearest_allowed(Box(*ends).flat_point()) for ends in zip(lower, upper, strict=True)]
        candidates = [self._settled(point, size) for point, size in zip(points, sizes, strict=True)]
        limit = self.best.value + self._context.findings.tolerance
        needed = [own for own, bound in zip(candidates, bounds, strict=True) if bound < self.level()]
        self.found = [own for own in needed if own.is_feasible and own.value <= limit]
        if verdict != _COMPLETE or is_wide.any():
            suspects = np.argsort(-clusters.counts, kind="stable")[:3].tolist()
            if any(self._slides(points[at], sizes[at]) for at in suspects):
                self.found = []
                return _CONTINUUM
            return _FLAT if verdict == _COMPLETE else verdict
        return verdict if len(self.found) == len(needed) > 0 else _FLAT

    def _settled(self, point: Floats, sizes: Floats) -> Candidate:
        """The best point in the immediate neighbourhood."""
        numeric, reach = self._numeric, _WIDEST_CLUSTER * _FINEST * sizes * ~self._numeric.discrete
        near = Box(numeric.box.clip(point - reach), numeric.box.clip(point + reach))
        first = self._judged(repaired(numeric, point, near, self._context.deadline)[0])
        if first.is_feasible and first.value <= self.level():
            return first
        return min(
            first, self._judged(self._local.sharpen(point, near)), key=lambda c: (not c.is_feasible, c.merit)
        )

    def _slides(self, point: Floats, sizes: Floats) -> bool:
        """Whether a push leads to other minimizers, at two distances that differ as the pushes do."""
        numeric, generator = self._numeric, self._context.generator
        box, strict = (
            fixing(numeric.box, np.flatnonzero(numeric.discrete), point),
            1e-3 * (self.level() - self.best.value),
        )

        def slides(push: Floats) -> bool:
            moved = self._local.sharpen(self._local.refine(point + sizes * push, box), box)
            own, distance = self._judged(moved), np.abs((moved - point) / sizes).max() / np.abs(push).max()
            return bool(
                own.violation < 1e-9 and own.value <= self.best.merit + strict and 0.02 < distance < 20
            )

        pushes = generator.standard_normal((6, numeric.size))
        return any(slides(0.01 * push) and slides(0.1 * push) for push in pushes)


def list_all(findings: Findings, model: ReducedModel) -> None:
    if findings.best is None or not findings.is_closed or findings.unboundedness_proof:
        findings.is_complete = bool(findings.infeasibility_proof) and findings.best is None
        return
    findings.stage, position = "all solutions", len(findings.remarks)
    findings.remarks.append(_UNFINISHED)
    context = Context.of(findings, model, findings.deadline, "global", "all")
    # The best point may be better than any exact one by the doubt in its value, which a cutoff must allow.
    if (own := presolved(context, 2 * findings.tie(findings.best))) is None:
        return
    listing, root = _Listing(context.on(own)), round_inward(own.numeric, own.numeric.box)
    verdict = listing.by_tables() or (_UNFINISHED if root is None else listing.by_boxes(root))
    with findings.lock:
        findings.remarks[position], findings.is_complete = verdict, verdict == _COMPLETE
        if findings.is_complete or len(listing.found) >= len(findings.minimizers):
            # Where two operands of a maximum tie, a polynomial form has two points for one of the user's.
            own_part = slice(len(findings.given.own_names))
            found, units = listing.found, np.clip(findings.numeric.box.width[own_part], 1e-100, 1.0)
            if findings.stated is not None:
                found = list(
                    {tuple(np.round(c.point[own_part] / units, 7).tolist()): c for c in found}.values()
                )
            rest = sorted(found, key=lambda candidate: np.round(candidate.point, 7).tolist())
            ranked = sorted(rest, key=lambda candidate: candidate.value > listing.level())
            findings.minimizers = ranked[:MAX_LISTED]
