"""Where to split a node."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from polyrelax.model.arrays import Floats, Indices, Mask, sum_by
from polyrelax.model.intervals import Box
from polyrelax.model.monomials import MonomialTable
from polyrelax.model.problem import Constraint
from polyrelax.quadratize import Quadratization
from polyrelax.tree.node import Evaluation, Origin

# A range narrower than this, relative to its ends, is not split; nor is an endless one beyond that far.
_NARROWEST = 1e-9
_FARTHEST = 1e9
# The split point stays this share of the range away from its ends.
_MARGIN = 0.2


@dataclass
class History:
    """For each side and variable, the sum of the gains in bound per unit of distance, and their number."""

    gains: Floats
    counts: Floats

    @classmethod
    def empty(cls, size: int) -> History:
        return cls(np.zeros((2, size)), np.zeros((2, size)))

    def learn(self, origin: Origin, gain: float) -> None:
        if math.isfinite(gain) and origin.distance > 1e-6:
            self.gains[origin.side, origin.variable] += max(gain, 0.0) / origin.distance
            self.counts[origin.side, origin.variable] += 1

    def expected(self) -> Floats:
        usual = self.gains.sum() / max(self.counts.sum(), 1.0) or 1.0
        return (self.gains + 0.5 * usual) / (self.counts + 0.5)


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
        self._is_curved = np.zeros(self._size, bool)
        self._is_curved[[v for p in problem.polynomials() for m in p.terms if len(m) > 1 for v in m]] = True
        self._matters = self._is_whole | self._is_curved
        products = (next(iter(row.body.terms)) for row in problem.constraints if _is_complementarity(row))
        self._complements = np.array([] if covers else list(products), np.int64).reshape(-1, 2)
        width = root.width[: self._size]
        self._root_width = np.where(np.isfinite(width) & (width > 0), width, 1.0)

    def split(
        self, box: Box, evaluation: Evaluation, history: History, is_linear: bool
    ) -> list[tuple[Box, Origin]]:
        """The two children, the more promising last. There are none if no variable can be split."""
        lower, upper = own = box.take(slice(self._size))
        point = own.clip(
            own.flat_point() if evaluation.spread is None else evaluation.spread.mean[: self._size]
        )
        nearest = np.abs(own.clip(np.zeros(self._size)))
        is_open = self._matters & (own.width > _NARROWEST * np.maximum(nearest, 1e-3)) & (nearest < _FARTHEST)
        if not is_open.any():
            return []
        overlaps = np.abs(point[self._complements]).min(axis=1) * (own.width[self._complements] > 0).all(
            axis=1
        )
        if overlaps.max(initial=0) > 1e-8:
            return _one_is_zero(box, self._complements[np.argmax(overlaps)])
        share = np.where(is_open, np.minimum(own.width / self._root_width, 4.0), 0.0)
        down = np.where(
            self._is_pair, (point - lower) / np.maximum(own.width, 1e-300), point - np.floor(point)
        )
        fractional = self._is_whole & is_open & (np.minimum(down, 1 - down) > 1e-6)
        scores = self._blame(
            evaluation.errors, share, own.width if not is_linear and evaluation.warm is None else None
        )
        if not is_linear and (fractional & ~self._is_curved).any():
            # No error of a product blames a variable that is in none.
            fractional, is_linear = fractional & ~self._is_curved, True
        if is_linear and fractional.any():
            gains = history.expected() * np.array([down, 1 - down])
            scores = np.where(fractional, np.maximum(gains, 1e-6 * gains.max()).prod(axis=0) + 1e-300, 0.0)
        elif not scores.max() > 0:
            scores = share * (1 + 1e3 * fractional) / (1 + nearest * np.isinf(own.width))
        index = int(np.argmax(scores))

        low, high, at = float(lower[index]), float(upper[index]), float(point[index])
        if self._is_pair[index]:
            ends = low, high
        elif self._is_whole[index]:
            cut = min(
                math.floor(at if fractional[index] and is_linear else _split_point(low, high, at)), high - 1
            )
            ends = cut, cut + 1
        else:
            ends = (_split_point(low, high, at),) * 2
        left, right = box.copy(), box.copy()
        left.upper[index], right.lower[index] = ends
        distance = float(down[index]) if fractional[index] else math.nan
        children = [(left, Origin(index, 0, distance)), (right, Origin(index, 1, 1 - distance))]
        return children if at > (ends[0] + ends[1]) / 2 else children[::-1]

    def _blame(self, errors: Floats | None, share: Floats, width: Floats | None) -> Floats:
        """With `width`, the errors are variances, which count relative to the range."""
        if errors is None:
            return np.zeros(self._size)
        table = self._monomials
        own = errors[: self._size]
        if width is not None:
            own = np.sqrt(own) / np.clip(width, 1e-300, 1e3) + 1e-3
            return np.nan_to_num(own * share)
        inherited = sum_by(table.variable, errors[self._size :][table.owner] * table.exponent, self._size)
        return np.nan_to_num(
            (own + inherited) * np.where(self._is_pair | self._is_whole, share > 0, np.sqrt(share))
        )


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
