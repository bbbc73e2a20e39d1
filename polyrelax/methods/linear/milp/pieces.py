"""Piecewise envelopes for an MILP. A binary picks the piece [a, b] in which a factor x lies.

The other factor y of each product is split into parts y_k, of which only that of the chosen piece is not
zero. Each envelope then takes a_k or b_k for its end of x. An integer with one value a piece makes that
exact.
"""

from __future__ import annotations

from bisect import bisect_right

import numpy as np
from scipy import sparse

from polyrelax.conic.builder import Forms
from polyrelax.methods.linear.milp.highs import MixedProgram
from polyrelax.model.arrays import Floats, Indices, expand_ranges
from polyrelax.model.intervals import Box
from polyrelax.relax.outer.approximation import LARGEST_BOUND, Outer

# An integer with up to this many values gets a piece for each from the start.
_FEW_VALUES = 8
_MOST_FIRST_PARTS = 6000
# A refinement splits this many ranges, or this share of those at fault, around the solution.
_SPLITS, _SPLIT_SHARE = 6, 0.4
# The new piece is this share of the one that it is cut from.
_NARROWING = 0.25


class Pieces:
    def __init__(self, outer: Outer) -> None:
        self._outer, box = outer, outer.qcqp.implied_box
        self._is_whole = outer.qcqp.discrete
        is_usable = box.magnitude <= LARGEST_BOUND
        self._products = np.flatnonzero(outer.nonconvex & is_usable[outer.first] & is_usable[outer.second])
        first, second = outer.first[self._products], outer.second[self._products]
        # Of two factors, the one with fewer values is split, and else the one in more products.
        uses = np.bincount(np.concatenate([first, second]), minlength=len(box.lower))
        worth = np.where(self._is_whole, 1e6 / (box.width + 1), uses + 1e-9 * np.arange(len(uses)))
        self._split = np.where(worth[first] >= worth[second], first, second)
        self._other = first + second - self._split
        # For each variable, the ends between its pieces. An integer's lie between two values.
        self._breaks: dict[int, list[float]] = {}
        is_few = self._is_whole[self._split] & (box.width[self._split] < _FEW_VALUES)
        if box.width[self._split[is_few]].sum() <= _MOST_FIRST_PARTS:
            for variable in np.unique(self._split[is_few]).tolist():
                self._breaks[variable] = np.arange(box.lower[variable] + 0.5, box.upper[variable]).tolist()

    def refine(self, primal: Floats, box: Box) -> bool:
        """Cuts a narrow piece around the solution from the ranges most at fault. False if none is."""
        size, outer = self._outer.qcqp.size, self._outer
        excess = primal[size + self._products] - primal[self._split] * primal[self._other]
        matters = np.where(
            excess > 0,
            outer.needs[1, self._products],
            outer.needs[0, self._products] & (self._split != self._other),
        )
        faults = np.bincount(self._split, np.abs(excess) * matters, size)
        at_fault = np.flatnonzero(faults > 1e-7)
        count = max(_SPLITS, int(_SPLIT_SHARE * len(at_fault)))
        has_changed = False
        for variable in at_fault[np.argsort(-faults[at_fault], kind="stable")[:count]].tolist():
            breaks, at = self._breaks.setdefault(variable, []), float(primal[variable])
            ends = [
                box.lower[variable],
                *(b for b in breaks if box.lower[variable] < b < box.upper[variable]),
                box.upper[variable],
            ]
            piece = min(max(bisect_right(ends, at), 1), len(ends) - 1)
            low, high = ends[piece - 1], ends[piece]
            if self._is_whole[variable]:
                new = [round(at) - 0.5, round(at) + 0.5]
            else:
                reach = _NARROWING * (high - low) / 2
                new = [
                    end
                    for end in (at - reach, at + reach)
                    if low + reach / 2 < end < high - reach / 2 and reach > 1e-6
                ]
            has_changed |= bool(set(new) - set(breaks))
            self._breaks[variable] = sorted({*breaks, *new})
        return has_changed

    def _pieces(self, box: Box) -> tuple[Indices, Floats, Floats]:
        """The variable and the two ends of each piece that meets the box, in order."""
        parts = []
        for variable, breaks in sorted(self._breaks.items()):
            low, high = box.lower[variable], box.upper[variable]
            if inside := [end for end in breaks if low < end < high]:
                a, b = np.array([low, *inside]), np.array([*inside, high])
                a, b = (np.ceil(a - 1e-6), np.floor(b + 1e-6)) if self._is_whole[variable] else (a, b)
                parts.append(np.column_stack([np.full(len(a), variable), a, b]))
        owner, a, b = np.vstack([np.zeros((0, 3)), *parts]).T
        return owner.astype(np.int64), a, b

    def added_to(self, program: MixedProgram) -> MixedProgram:
        box, outer, width = program.box, self._outer, len(program.cost)
        owner, a, b = self._pieces(box)
        if not len(owner):
            return program
        variables, firsts, counts = np.unique(owner, return_index=True, return_counts=True)
        group, picks = np.repeat(np.arange(len(variables)), counts), width + np.arange(len(owner))
        chosen = np.flatnonzero(np.isin(self._split, variables))
        x, y, product = self._split[chosen], self._other[chosen], self._products[chosen]
        at = np.searchsorted(variables, x)
        of, piece = expand_ranges(firsts[at], counts[at])
        parts, (low, high), is_square = width + len(owner) + np.arange(len(of)), box.take(y), x == y
        part_low, part_high = (
            np.where(is_square[of], own[piece], end[of]) for own, end in ((a, low), (b, high))
        )

        # Keys are columns plus 1, and 0 is the constant.
        def each(*columns: tuple[Indices, Floats | float]) -> Forms:
            return Forms.of_columns(*((column + 1, weight) for column, weight in columns))

        def summed(count: int, row: Indices, column: Indices, weights: Floats) -> Forms:
            return Forms(count, row, column + 1, weights)

        equations = [
            summed(len(variables), group, picks, np.ones(len(picks))).shifted(-1.0),
            summed(len(x), of, parts, np.ones(len(parts))) + each((y, -1.0)),
        ]
        inequalities = [
            summed(len(variables), group, picks, -a) + each((variables, 1.0)),
            summed(len(variables), group, picks, b) + each((variables, -1.0)),
            each((parts, 1.0), (picks[piece], -part_low)),
            each((parts, -1.0), (picks[piece], part_high)),
        ]
        # (x - end of x)(y - end of y) has a known sign. For a square, y's end is the piece's other end.
        for sign, own, end in ((1, a, low), (1, b, high), (-1, b, low), (-1, a, high)):
            slopes = np.where(is_square[of], (a + b)[piece], own[piece])
            constants = np.where(is_square[of], (a * b)[piece], own[piece] * end[of])
            envelope = each((outer.qcqp.size + product, 1.0), (x, np.where(is_square, 0.0, -end)))
            envelope += summed(len(x), of, parts, -slopes) + summed(len(x), of, picks[piece], constants)
            is_needed = outer.needs[int(sign < 0), product] & ~(is_square & (sign > 0 or own is a))
            inequalities.append(envelope.take(np.flatnonzero(is_needed)).scaled(sign))
        extra, forms = len(owner) + len(of), Forms.stack([*equations, *inequalities])
        rows, constants = forms.matrix(np.arange(1, width + extra + 1))
        old = program.matrix
        widened = sparse.csr_array((old.data, old.indices, old.indptr), shape=(old.shape[0], width + extra))
        is_equation = np.arange(forms.count) < sum(form.count for form in equations)
        return MixedProgram(
            np.append(program.cost, np.zeros(extra)),
            sparse.csr_array(sparse.vstack([widened, rows], format="csr")),
            program.sides.join(Box(-constants, np.where(is_equation, -constants, np.inf))),
            box.join(Box(np.zeros(len(owner)), np.ones(len(owner)))).join(
                Box(np.minimum(part_low, 0), np.maximum(part_high, 0))
            ),
            np.concatenate([program.is_whole, np.ones(len(owner), bool), np.zeros(len(of), bool)]),
        )
