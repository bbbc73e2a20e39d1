"""Cuts from what each value of a binary implies: bounds on other variables, and cliques of conflicts."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from polyrelax.conic.builder import Forms
from polyrelax.model.arrays import Floats, sum_by
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.qcqp import QCQP
from polyrelax.presolve.probing import probes

_WORK = 0.15
_MOST_IMPLICATIONS = 40_000
_MOST_CLIQUES = 50
# An implied bound must cut off this share of the range.
_WORTH_A_CUT = 0.05


class Implications:
    """Literal 2k + v says that variable k has the value v."""

    def __init__(self, qcqp: QCQP, box: Box, deadline: Deadline) -> None:
        self._conflicts: dict[int, set[int]] = {}
        # Of x >= a + b z, or of its mirror image for an upper bound: the sign of x, x, z, a and b.
        self._bounds: list[Floats] = []
        is_binary, count = qcqp.discrete & (box.lower == 0) & (box.upper == 1), 0
        for binary, off, on in probes(qcqp.numeric, box, deadline.after(_WORK)):
            if off is None or on is None or count > _MOST_IMPLICATIONS:
                continue
            for value, implied in enumerate((off, on)):
                fixed = np.flatnonzero(is_binary & (implied.lower == implied.upper))
                for literal in (2 * fixed + 1 - implied.lower[fixed].astype(int))[fixed != binary].tolist():
                    self._conflicts.setdefault(2 * binary + value, set()).add(literal)
                    self._conflicts.setdefault(literal, set()).add(2 * binary + value)
                count += len(fixed)
            for sign, at_off, at_on in ((1, off.lower, on.lower), (-1, -off.upper, -on.upper)):
                steps = at_on - at_off
                moved = np.flatnonzero(
                    np.isfinite(box.width) & (np.abs(steps) > _WORTH_A_CUT * box.width) & ~is_binary
                )
                # The difference is rounded, which the bound at z = 1 must allow for.
                floors = at_off[moved] - 1e-15 * (np.abs(at_off[moved]) + np.abs(at_on[moved]))
                self._bounds.append(
                    np.column_stack(np.broadcast_arrays(sign, moved, binary, floors, steps[moved]))
                )
                count += len(moved)

    def implied_bounds(self, width: int) -> tuple[sparse.csr_array, Floats]:
        sign, variable, binary, floors, steps = np.vstack([np.zeros((0, 5)), *self._bounds]).T
        places = np.tile(np.arange(len(sign)), 2), np.concatenate([variable, binary]).astype(np.int64)
        return sparse.csr_array((np.concatenate([sign, -steps]), places), shape=(len(sign), width)), floors

    def cliques(self, primal: Floats, deadline: Deadline) -> Forms:
        """At most one of literals that all conflict is true. Each clique grows from a fractional one."""
        values = primal.tolist()
        truth = {k: values[k // 2] if k % 2 else 1 - values[k // 2] for k in self._conflicts}
        seeds = sorted((k for k in truth if 0.01 < truth[k] < 0.99), key=lambda k: -truth[k])
        found: set[tuple[int, ...]] = set()
        for seed in seeds[: 4 * _MOST_CLIQUES]:
            clique, others = [seed], self._conflicts[seed]
            deadline.spend(5e-6 + 5e-7 * len(others))
            for literal in sorted(others, key=lambda k: (-truth[k], k)):
                if literal in others:
                    clique.append(literal)
                    others = others & self._conflicts[literal]
            if sum(truth[literal] for literal in clique) > 1.02 and len(found) < _MOST_CLIQUES:
                found.add(tuple(sorted(clique)))
        if not found:
            return Forms.stack([])
        listed = sorted(found)
        literals, row = np.concatenate(listed), np.repeat(np.arange(len(listed)), list(map(len, listed)))
        terms = Forms(len(listed), row, literals // 2 + 1, 1.0 - 2 * (literals % 2))
        return terms.shifted(1.0 - sum_by(row, 1.0 - literals % 2, len(listed)))
