"""Where to split a node."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polyrelax.model.arrays import Floats, Indices, Mask
from polyrelax.model.intervals import Box
from polyrelax.model.monomials import MonomialTable
from polyrelax.model.problem import Constraint
from polyrelax.quadratize import Quadratization
from polyrelax.tree.branching_kernels import by_blame, by_pseudo_costs, measure
from polyrelax.tree.node import Evaluation, Origin

# The split point stays this share of the range away from its ends.
_MARGIN = 0.2

# Picks a variable, given the scores and a way to make the children of each.
Chooser = Callable[[Floats, Callable[[int], list[tuple[Box, Origin]]]], int]


@dataclass
class PseudoCosts:
    """For each side and variable, the sum of the gains in bound per unit of distance, and their number."""

    gains: Floats
    counts: Floats

    @classmethod
    def empty(cls, size: int) -> PseudoCosts:
        return cls(np.zeros((2, size)), np.zeros((2, size)))

    def learn(self, origin: Origin, gain: float) -> None:
        if math.isfinite(gain) and origin.distance > 1e-6:
            self.gains[origin.side, origin.variable] += max(gain, 0.0) / origin.distance
            self.counts[origin.side, origin.variable] += 1

    def scores(self, fractions: Floats) -> Floats:
        by_pseudo_costs(
            self.gains.ravel(), self.counts.ravel(), fractions, scores := np.empty(len(fractions))
        )
        return scores


class Brancher:
    """Only the problem's own variables are split; a monomial variable passes its blame to its factors."""

    def __init__(
        self, quadratization: Quadratization, root: Box, at_ends: Mask, covers: bool = False
    ) -> None:
        """With `covers`, the children of a box cover all of it, not only its feasible points."""
        problem = quadratization.original
        self._size = len(problem.variables)
        self._monomials = MonomialTable.of(quadratization.expansions)
        self._is_whole = np.array([variable.is_discrete for variable in problem.variables], bool)
        self._is_pair = at_ends[: self._size] | [variable.kind == "spin" for variable in problem.variables]
        self.is_curved = np.zeros(self._size, bool)
        self.is_curved[[v for p in problem.polynomials() for m in p.terms if len(m) > 1 for v in m]] = True
        self._is_jump = self._is_pair | self._is_whole
        products = (next(iter(row.body.terms)) for row in problem.constraints if _is_complementarity(row))
        self._complements = np.array([] if covers else list(products), np.int64).reshape(-1, 2)
        width = root.width[: self._size]
        # A variable that is neither discrete nor in a product is never split.
        matters = self._is_whole | self.is_curved
        self._root_width = np.where(np.isfinite(width) & (width > 0), width, 1.0) * matters

    def fractions(self, box: Box, point: Floats) -> tuple[Floats, Floats, int]:
        """Each range's share of the root's, each discrete variable's fraction, and how many have one."""
        shares, fractions = np.empty(self._size), np.empty(self._size)
        count = measure(*box, point, self._root_width, self._is_whole, self._is_pair, shares, fractions)
        return shares, fractions, count

    def split(
        self,
        box: Box,
        evaluation: Evaluation,
        costs: PseudoCosts,
        is_linear: bool,
        choose: Chooser | None = None,
    ) -> list[tuple[Box, Origin]]:
        """The two children, the more promising last. There are none if no variable can be split."""
        distribution = evaluation.distribution
        point = box.flat_point() if distribution is None else np.ascontiguousarray(distribution.mean)
        shares, fractions, count = self.fractions(box, point)
        if len(self._complements):
            is_open = (box.width[self._complements] > 0).all(axis=1)
            overlaps = (
                np.abs(box.take(slice(len(point))).clip(point)[self._complements]).min(axis=1) * is_open
            )
            if overlaps.max() > 1e-8 and shares.any():
                return _one_is_zero(box, self._complements[np.argmax(overlaps)])
        if count and not is_linear and fractions[~self.is_curved].any():
            # No error of a product blames a variable that is in none.
            fractions, is_linear = fractions * ~self.is_curved, True
        if count and is_linear:
            scores = costs.scores(fractions)
            index = (
                int(scores.argmax())
                if choose is None
                else choose(scores, lambda k: self._children(box, k, point, fractions))
            )
            return self._children(box, index, point, fractions)
        scores = self._blame(
            evaluation.errors, shares, box if not is_linear and evaluation.warm is None else None
        )
        if not scores[index := int(scores.argmax())] > 0:
            if not shares.any():
                return []
            own = box.take(slice(self._size))
            scores = (
                shares
                * (1 + 1e3 * (fractions > 0))
                / (1 + np.abs(own.clip(0 * shares)) * np.isinf(own.width))
            )
            index = int(scores.argmax())
        return self._children(box, index, point, fractions * self._is_pair)

    def _children(self, box: Box, index: int, point: Floats, fractions: Floats) -> list[tuple[Box, Origin]]:
        low, high, down = box.lower.item(index), box.upper.item(index), fractions.item(index)
        at = min(max(point.item(index), low), high)
        if self._is_pair[index]:
            ends = low, high
        elif self._is_whole[index]:
            cut = min(math.floor(at if down else _split_point(low, high, at)), high - 1)
            ends = cut, cut + 1
        else:
            ends = (_split_point(low, high, at),) * 2
        left, right = box.copy(), box.copy()
        left.upper[index], right.lower[index] = ends
        distance = down or math.nan
        children = [(left, Origin(index, 0, distance)), (right, Origin(index, 1, 1 - distance))]
        return children if at > (ends[0] + ends[1]) / 2 else children[::-1]

    def _blame(self, errors: Floats | None, shares: Floats, box: Box | None) -> Floats:
        """With `box`, the errors are variances, which count relative to the range."""
        scores, table = np.zeros(self._size), self._monomials
        if errors is not None and box is not None:
            relative = np.sqrt(errors[: self._size]) / np.clip(box.width[: self._size], 1e-300, 1e3) + 1e-3
            scores = np.nan_to_num(relative * shares)
        elif errors is not None:
            by_blame(errors, table.owner, table.variable, table.exponent, self._is_jump, shares, scores)
        return scores


def _is_complementarity(row: Constraint) -> bool:
    """x * y == 0."""
    return row.lower == row.upper == 0 and [len(m) == len(set(m)) == 2 for m in row.body.terms] == [True]


def _one_is_zero(box: Box, pair: Indices) -> list[tuple[Box, Origin]]:
    """A child whose variable cannot be zero has crossed ends, and is dropped when it is visited."""
    children = []
    for index in pair.tolist():
        child = box.copy()
        child.lower[index], child.upper[index] = max(box.lower[index], 0.0), min(box.upper[index], 0.0)
        children.append((child, Origin(index, 0, math.nan)))
    return children


def _split_point(low: float, high: float, at: float) -> float:
    if math.isinf(low) and math.isinf(high):
        return at if abs(at) < 1e3 else 0.0
    if math.isinf(high):
        return min(max(2 * abs(low), abs(at), low + 1), 1e3 * (1 + abs(low))) if low >= 0 else 0.0
    if math.isinf(low):
        return -_split_point(-high, -low, -at)
    margin = _MARGIN * (high - low)
    return min(max(0.75 * at + 0.125 * (low + high), low + margin), high - margin)
