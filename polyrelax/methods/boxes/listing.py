"""`--all` by branch and prune: it keeps every box that may hold a minimizer, and groups those left."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np

from polyrelax.local.discrete import fixing, step_sizes
from polyrelax.local.repair import repaired
from polyrelax.local.solver import LocalSolver
from polyrelax.methods.boxes.pruners import ModelPruner
from polyrelax.methods.boxes.search import FARTHEST, Boxes, BoxSearch
from polyrelax.model.arrays import Floats, Indices, Mask
from polyrelax.model.caching import cached_property
from polyrelax.model.intervals import Box
from polyrelax.model.limits import MAX_LISTED
from polyrelax.model.newton import has_one_root_at_most
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Constraint
from polyrelax.presolve.propagation import round_inward
from polyrelax.run.findings import Candidate
from polyrelax.run.listing import COMPLETE, TOO_MANY, UNFINISHED, Listing

# Boxes shrink to this share of a variable's size. Those within that many of their widths are one solution.
_FINEST, _REACH = 1e-8, 10
# A group of more boxes, or a wider one, is no single point.
_LARGEST_CLUSTER, _WIDEST_CLUSTER = 4000, 1e4

_CONTINUUM = "The minimizers form a continuum, as far as doubles can tell, so only some are listed."
_FLAT = "The model is too flat at a minimizer to tell it from others nearby, so the list may miss some."
_MULTIPLE = "A solution is multiple, or several are too close to tell apart, so the list may miss some."
_ENDLESS = "Solutions very far out are not ruled out, so the list may miss some; bounds would help."


class Clusters:
    """Tiny boxes that no test rules out, in a group for each solution: its hull, bound and box count."""

    def __init__(self, size: int) -> None:
        self.hulls = Boxes(np.zeros((0, size)), np.zeros((0, size)), np.zeros(0))
        self.counts: Indices = np.zeros(0, np.int64)

    def __len__(self) -> int:
        return len(self.counts)

    def add(self, box: Boxes, reach: Floats) -> None:
        """One box joins all the groups that are within reach of it."""
        hulls = self.hulls
        is_near = np.asarray(
            ((hulls.lower <= box.upper + reach) & (hulls.upper >= box.lower - reach)).all(axis=1)
        )
        lower, upper, bounds = Boxes.join(hulls.take(is_near), box)
        merged = Boxes(lower.min(axis=0)[None], upper.max(axis=0)[None], bounds.min()[None])
        self.hulls = Boxes.join(hulls.take(~is_near), merged)
        self.counts = np.append(self.counts[~is_near], self.counts[is_near].sum() + 1)

    def drop_from(self, level: float) -> None:
        is_kept = self.hulls.bounds < level
        self.hulls, self.counts = self.hulls.take(is_kept), self.counts[is_kept]


def list_by_boxes(listing: Listing) -> str | None:
    root = round_inward(listing.context.numeric, listing.context.numeric.box)
    return None if root is None else _Search(listing).search(root)


class _Search:
    def __init__(self, listing: Listing) -> None:
        self._listing, self._context, self._numeric = listing, listing.context, listing.context.numeric
        self._local = LocalSolver(self._numeric, self._context.deadline)
        self._pruner = ModelPruner(self._context.model, self._context.findings.written, keeps_ties=True)

    def search(self, root: Box) -> str:
        units, clusters = self._units(), Clusters(self._numeric.size)
        verdict = self._gather(root, _FINEST * units, clusters)
        if verdict == COMPLETE and not all(is_single := self._are_single(clusters, units)):
            # Solutions may be closer than the first boxes were wide, above all near 0.
            doubtful, finer = clusters.hulls.take(~is_single), Clusters(self._numeric.size)
            finer.hulls, finer.counts = clusters.hulls.take(is_single), clusters.counts[is_single]
            hulls = map(Box, doubtful.lower, doubtful.upper)
            if all(self._gather(hull, _FINEST**2 * units, finer) == COMPLETE for hull in hulls):
                clusters = finer
        return self._represented(clusters, units, verdict)

    def _gather(self, root: Box, finest: Floats, clusters: Clusters) -> str:
        """Adds the smallest boxes that no test rules out."""
        context, numeric = self._context, self._numeric
        search, finest = (
            BoxSearch(self._pruner, root, step_sizes(numeric), dives=True),
            finest * ~numeric.discrete,
        )
        far_leaves = 0
        while len(search):
            batch, advice, is_leaf = search.step(self._listing.level(), finest, context.deadline)
            if len(advice.values) and advice.values.min() < self._listing.best.value - context.findings.tie(
                self._listing.best
            ):
                self._listing.judged(advice.points[advice.values.argmin()])
            # A range that starts far out is never split, so such a leaf may be of any width.
            is_far = is_leaf & (np.maximum(-batch.lower, batch.upper) >= FARTHEST).any(axis=1)
            far_leaves += int(is_far.sum())
            for leaf in np.flatnonzero(is_leaf & ~is_far).tolist():
                box = batch.take(slice(leaf, leaf + 1))
                if not numeric.discrete.all() or self._listing.judged(box.lower[0]).is_feasible:
                    clusters.add(box, _REACH * (finest + 1e-13 * np.abs(box.lower[0]) * ~numeric.discrete))
            clusters.drop_from(self._listing.level())
            if clusters.counts.max(initial=0) > _LARGEST_CLUSTER:
                return _FLAT
            if len(clusters) > MAX_LISTED:
                return TOO_MANY
            if far_leaves > _LARGEST_CLUSTER:
                break
            if len(search) and context.deadline.expired:
                return UNFINISHED
        return _ENDLESS if far_leaves else COMPLETE

    def _are_single(self, clusters: Clusters, units: Floats) -> Mask:
        hulls = map(Box, clusters.hulls.lower, clusters.hulls.upper)
        is_system = not self._numeric.problem.objective.degree
        return np.array(
            [self._is_isolated(h) if is_system else self._is_narrow(h, units) for h in hulls], bool
        )

    def _is_isolated(self, hull: Box) -> bool:
        """Doubles cannot tell a multiple root from close ones, so this takes a proof."""
        return has_one_root_at_most(self._numeric, hull) or has_one_root_at_most(self._square_free, hull)

    @cached_property
    def _square_free(self) -> NumericProblem:
        problem = self._numeric.problem
        return NumericProblem(replace(problem, constraints=tuple(map(_square_free, problem.constraints))))

    def _is_narrow(self, hull: Box, units: Floats) -> bool:
        """In the variables that presolve has removed, too."""
        widest, restore = _WIDEST_CLUSTER * _FINEST, self._context.model.reformulation.restore
        own, corner = slice(len(self._context.findings.given.own_names)), restore(hull.lower)
        edges = (np.where(np.arange(len(units)) == at, *hull[::-1]) for at in np.flatnonzero(hull.width))
        spread = sum((np.abs(restore(edge) - corner) for edge in edges), 0 * corner)
        is_narrow = (hull.width <= widest * np.maximum(units, hull.magnitude)).all()
        return bool(is_narrow and (spread <= widest * np.maximum(np.abs(corner), 1.0))[own].all())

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
        clusters.drop_from(self._listing.level())
        numeric, (lower, upper, bounds) = self._numeric, clusters.hulls
        sizes = np.maximum(units, np.abs(lower))
        points = [numeric.nearest_allowed(Box(*ends).flat_point()) for ends in zip(lower, upper, strict=True)]
        candidates = list(map(self._settled, points, _WIDEST_CLUSTER * _FINEST * sizes, _gaps(points)))
        limit = self._listing.best.value + self._context.findings.tolerance
        needed = [own for own, bound in zip(candidates, bounds, strict=True) if bound < self._listing.level()]
        self._listing.found = [own for own in needed if own.is_feasible and own.value <= limit]
        if verdict != COMPLETE or not self._are_single(clusters, units).all():
            suspects = np.argsort(-clusters.counts, kind="stable")[:3].tolist()
            trials = [(points[at], sizes[at]) for at in suspects]
            best = self._context.model.reformulation.reduce(self._listing.best.point)
            if any(self._slides(*trial) for trial in trials or [(best, np.maximum(units, np.abs(best)))]):
                self._listing.found = []
                return _CONTINUUM
            if verdict == COMPLETE:
                return _FLAT if numeric.problem.objective.degree else _MULTIPLE
            return verdict
        return verdict if len(self._listing.found) == len(needed) > 0 else _FLAT

    def _settled(self, point: Floats, widest: Floats, gap: float) -> Candidate:
        """The best point in the immediate neighbourhood, which holds no other solution."""
        numeric, reach = self._numeric, np.minimum(widest, gap / 3) * ~self._numeric.discrete
        near = Box(numeric.box.clip(point - reach), numeric.box.clip(point + reach))
        first = self._listing.judged(repaired(numeric, point, near, self._context.deadline)[0])
        if first.is_feasible and first.value <= self._listing.level():
            return first
        return min(
            first,
            self._listing.judged(self._local.sharpen(point, near)),
            key=lambda c: (not c.is_feasible, c.merit),
        )

    def _slides(self, point: Floats, sizes: Floats) -> bool:
        """Whether a push leads to other minimizers, at two distances that differ as the pushes do."""
        numeric, generator = self._numeric, self._context.generator
        box, strict = (
            fixing(numeric.box, np.flatnonzero(numeric.discrete), point),
            1e-3 * (self._listing.level() - self._listing.best.value),
        )

        def slides(push: Floats) -> bool:
            moved = self._local.sharpen(self._local.refine(point + sizes * push, box), box)
            own, distance = (
                self._listing.judged(moved),
                np.abs((moved - point) / sizes).max() / np.abs(push).max(),
            )
            return bool(
                own.violation < 1e-9
                and own.value <= self._listing.best.merit + strict
                and 0.02 < distance < 20
            )

        pushes = generator.standard_normal((6, numeric.size))
        return any(slides(0.01 * push) and slides(0.1 * push) for push in pushes)


def _gaps(points: list[Floats]) -> Floats:
    """How far each point is from the nearest other."""
    every = np.array(points)
    apart = (np.delete(np.abs(every - point).max(axis=1), at) for at, point in enumerate(points))
    return np.array([own.min(initial=np.inf) for own in apart])


def _square_free(row: Constraint) -> Constraint:
    """An equation in one variable, with each of its roots made simple."""
    if not row.is_equality or row.body.degree < 2 or len(variables := row.body.variables()) != 1:
        return row
    import sympy

    terms = {(len(m),): Fraction(c) for m, c in (*row.body.terms.items(), ((), -row.lower))}
    simple = sympy.Poly.from_dict(terms, sympy.Dummy(), domain="QQ").sqf_part().monic()
    body = {tuple(variables) * power: Fraction(c.p, c.q) for (power,), c in simple.terms()}
    return Constraint(Polynomial(body), 0, 0)
