"""An interior-point method for many small Hermitian blocks: Mehrotra's steps in the HKM direction.

A real solver sees a block of order k as one of order 2k, at eight times the cost and with a degenerate dual.
Here a block is the k^2 numbers Re M + Im M, a second-order cone of up to 4 rows is a block of order 2, and an
inequality one of order 1. The dual residual falls faster than the gap, so a safe bound loses little.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from polyrelax.conic.program import ConeProgram, Effort, Outcome, Solution, Watcher, packed_positions
from polyrelax.model import costs
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline

_MOST_STEPS = 120
# With less, the factorization breaks down near the end. Iterative refinement takes it out again.
_REGULARIZATION = 1e-8
_FIRST_SLACK = 10.0
_REFINEMENTS = 6
_STALLED_STEPS = 6
# The rows of [t + a, b + jc; b - jc, t - a] in (t, a, b, c).
_PAULI = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [0, 0, 1, -1], [1, -1, 0, 0]]) / np.sqrt(2)

Blocks = list[Any]


def is_suited(program: ConeProgram) -> bool:
    return max(program.cones.second_order, default=0) <= 4


def _selection(program: ConeProgram) -> tuple[sparse.csr_array, list[tuple[int, int]]]:
    """The map from the program's cone rows to the blocks' numbers, and the order and count of each group."""
    cones, width = program.cones, len(program.constant)
    groups: dict[int, list[sparse.csr_array]] = {}

    def add(order: int, rows: Any, pattern: Floats) -> None:
        picks = sparse.eye_array(width, format="csr")[rows.ravel()]
        own = sparse.kron(sparse.eye_array(len(rows)), sparse.csr_array(pattern), format="csr") @ picks
        groups.setdefault(order, []).append(sparse.csr_array(own))

    add(1, np.arange(cones.zero, cones.linear_rows)[:, None], np.ones((1, 1)))
    for size, rows in cones.second_order_groups:
        add(2, rows, _PAULI[:, :size])
    for double, rows in cones.semidefinite_groups:
        order, places = double // 2, packed_positions(double)
        a, b = np.divmod(np.arange(order**2), order)
        pattern = np.zeros((order**2, rows.shape[1]))
        for i, j, sign in ((a, b, 1), (a + order, b + order, 1), (a, b + order, 1), (a + order, b, -1)):
            np.add.at(pattern, (np.arange(order**2), places[i, j]), sign * np.where(i == j, 0.5, 0.125**0.5))
        add(order, rows, pattern)
    shapes = [(order, sum(part.shape[0] for part in own) // order**2) for order, own in groups.items()]
    parts = [part for own in groups.values() for part in own]
    return sparse.csr_array(sparse.vstack(parts, format="csr")), [shape for shape in shapes if shape[1]]


def _inverse_root(matrices: Any) -> Any:
    """R with R M R* = I. Raises LinAlgError unless all are definite."""
    if matrices.shape[1] > 2:
        return np.linalg.inv(np.linalg.cholesky(matrices))
    root = np.zeros_like(matrices)
    root[:, 0, 0] = matrices[:, 0, 0].real ** -0.5
    if matrices.shape[1] == 2:
        ratio = matrices[:, 1, 0] / matrices[:, 0, 0].real
        root[:, 1, 1] = (matrices[:, 1, 1] - ratio * matrices[:, 0, 1]).real ** -0.5
        root[:, 1, 0] = -ratio * root[:, 1, 1]
    if not np.isfinite(root).all():
        raise np.linalg.LinAlgError
    return root


def _adjoint(matrices: Any) -> Any:
    return matrices.conj().swapaxes(1, 2)


def _times(left: Any, right: Any) -> Any:
    """Matrix products of order 1 and 2 are quicker entry by entry."""
    if left.shape[1] > 2:
        return left @ right
    return sum(left[:, :, k, None] * right[:, None, k] for k in range(left.shape[1]))


def _least_eigenvalue(matrices: Any) -> float:
    if matrices.shape[1] > 2:
        return float(np.linalg.eigvalsh(matrices).min())
    a, d = matrices[:, 0, 0].real, matrices[:, -1, -1].real
    return float(
        ((a + d) / 2 - np.hypot((a - d) / 2, np.abs(matrices[:, 0, -1]) * (matrices.shape[1] - 1))).min()
    )


class HermitianSolver:
    """Each PSD block of the program must be [Re M, Im M; -Im M, Re M]. It proves no infeasibility."""

    def __init__(self, program: ConeProgram, effort: Effort) -> None:
        self._accuracy, rows, count = effort.accuracy or 1e-7, program.matrix.tocsr(), program.cones.zero
        sizes = np.maximum(abs(rows[: program.cones.linear_rows]).max(axis=1).toarray(), 1e-100) ** -0.5
        scales = sparse.diags_array(
            np.append(np.minimum(sizes, 1e3), np.ones(rows.shape[0] - len(sizes))), format="csr"
        )
        selection, self._shapes = _selection(program)
        self._to_equations, self._to_blocks = scales[:count], selection @ scales
        self._equations, self._sides = self._to_equations @ rows, self._to_equations @ program.constant
        self._rows, self._constant = self._to_blocks @ rows, self._to_blocks @ program.constant
        self._columns, self._size = sparse.csr_array(self._rows.T), rows.shape[1]
        lengths = np.concatenate([np.full(count * order**2, order**2) for order, count in self._shapes])
        firsts = np.arange(len(lengths)) - np.concatenate(
            [np.tile(np.arange(k**2), n) for k, n in self._shapes]
        )
        starts = np.append(0, np.cumsum(lengths))
        columns = np.arange(starts[-1]) - np.repeat(starts[:-1] - firsts, lengths)
        self._weights = sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(lengths),) * 2)
        normal = abs(self._columns) @ self._weights @ abs(self._rows) + sparse.eye_array(self._size)
        parts: Any = [[sparse.triu(normal), self._equations.T], [None, sparse.eye_array(count)]]
        self._system: Any = sparse.csc_matrix(sparse.block_array(parts))
        self._system.sort_indices()
        order = self._system.shape[0]
        self._codes = np.repeat(np.arange(order), np.diff(self._system.indptr)) * order + self._system.indices
        self._solver: Any = None
        self._step_work = 2e-3 * len(self._shapes) + 1e-7 * len(columns) + 4e-7 * len(lengths)

    def _blocks(self, numbers: Floats) -> Blocks:
        parts = np.split(numbers, np.cumsum([count * order**2 for order, count in self._shapes])[:-1])
        squares = (
            part.reshape(-1, order, order) for part, (order, _) in zip(parts, self._shapes, strict=True)
        )
        return [(0.5 + 0.5j) * own + (0.5 - 0.5j) * own.swapaxes(1, 2) for own in squares]

    @staticmethod
    def _numbers(blocks: Blocks) -> Floats:
        """Of their Hermitian parts."""
        doubled = ((own.real + own.imag) + (own.real - own.imag).swapaxes(1, 2) for own in blocks)
        return np.asarray(np.concatenate([own.ravel() for own in doubled]) / 2)

    def _factor(self, inverses: Blocks, duals: Blocks) -> None:
        parts = []
        for inverse, dual in zip(inverses, duals, strict=True):
            both = np.einsum("nac,ndb->nabcd", inverse, dual) + np.einsum("nac,ndb->nabcd", dual, inverse)
            parts.append((both.real + both.imag.swapaxes(3, 4)).ravel() / 2)
        self._weights.data = np.concatenate(parts)
        normal, system = (self._columns @ self._weights @ self._rows).tocoo(), self._system
        is_upper, diagonal = normal.row >= normal.col, system.indptr[1:] - 1
        system.data[: system.indptr[self._size]] = 0.0
        codes = normal.row[is_upper].astype(np.int64) * system.shape[0] + normal.col[is_upper]
        system.data[np.searchsorted(self._codes, codes)] = normal.data[is_upper]
        system.data[diagonal[: self._size]] = (
            system.data[diagonal[: self._size]] * (1 + 1e-15) + _REGULARIZATION
        )
        system.data[diagonal[self._size :]] = -_REGULARIZATION
        if self._solver is None:
            self._solver = qdldl.Solver(system, upper=True)
            counts = np.diff(self._solver.factors()[0].indptr).astype(float)
            self._step_work += costs.newton_step(len(counts), 3 * int(counts.sum()), float(counts @ counts))
        else:
            self._solver.update(system, upper=True)

    def _direction(self, aim: Floats, residuals: tuple[Floats, Floats, Floats]) -> tuple[Floats, ...]:
        """The moves of x, y, s and z, where that of z is `aim` less the weighted move of s."""
        of_cost, of_equations, of_blocks = residuals
        move, turn = np.zeros(self._size), np.zeros(len(of_equations))
        slack, dual, last = of_blocks, aim - self._weights @ of_blocks, np.inf
        for _ in range(_REFINEMENTS):
            lacks = np.append(
                self._columns @ dual + turn @ self._equations - of_cost,
                -of_equations - self._equations @ move,
            )
            if not 1e-13 < (error := np.abs(lacks).max()) < 0.7 * last:
                break
            solved, last = self._solver.solve(lacks), error
            change = self._rows @ solved[: self._size]
            move, turn = move + solved[: self._size], turn - solved[self._size :]
            slack, dual = slack + change, dual - self._weights @ change
        return move, turn, slack, dual

    def _longest(self, roots: Blocks, move: Floats) -> float:
        scaled = (
            _times(_times(root, own), _adjoint(root))
            for root, own in zip(roots, self._blocks(move), strict=True)
        )
        return 1 / max(-min(map(_least_eigenvalue, scaled)), 1e-3)

    def solve(self, cost: Floats, deadline: Deadline, is_enough: Watcher | None = None) -> Solution:
        identity = np.concatenate([np.tile(np.eye(order).ravel(), count) for order, count in self._shapes])
        x, y, s, z = np.zeros(self._size), np.zeros(len(self._sides)), _FIRST_SLACK * identity, identity
        best, least, stalls = (x, y, z), np.inf, 0
        for _ in range(_MOST_STEPS):
            residuals = (
                cost - y @ self._equations - self._columns @ z,
                self._equations @ x + self._sides,
                self._rows @ x + self._constant - s,
            )
            value, bound, mean = cost @ x, -(self._sides @ y + self._constant @ z), s @ z / identity.sum()
            doubt = abs(value - bound) + s @ z + 2 * np.abs(residuals[0]).sum()
            stalls = 0 if doubt < 0.9 * least or doubt > 1e-3 * abs(bound) else stalls + 1
            if doubt < least:
                best, least = (x, y, z), doubt
            if is_enough is not None and is_enough(now := self._solution(Outcome.STOPPED, x, y, z)):
                return now
            if least <= self._accuracy * (1 + abs(bound)) or stalls >= _STALLED_STEPS or deadline.expired:
                break
            try:
                roots = [list(map(_inverse_root, self._blocks(own))) for own in (s, z)]
                inverses = [_times(_adjoint(root), root) for root in roots[0]]
                self._factor(inverses, self._blocks(z))
                _, _, slack, dual = self._direction(-z, residuals)
                lengths = [
                    min(self._longest(own, move), 1.0) for own, move in zip(roots, (slack, dual), strict=True)
                ]
                centring = ((s + lengths[0] * slack) @ (z + lengths[1] * dual) / (s @ z)) ** max(
                    1, 3 * min(lengths) ** 2
                )
                products = zip(inverses, self._blocks(slack), self._blocks(dual), strict=True)
                aim = (
                    self._numbers(
                        [min(centring, 1) * mean * p - _times(p, _times(a, b)) for p, a, b in products]
                    )
                    - z
                )
                move, turn, slack, dual = self._direction(aim, residuals)
                share = 0.9 + 0.08 * min(lengths)
                forward, backward = (
                    min(share * self._longest(own, d), 1.0)
                    for own, d in zip(roots, (slack, dual), strict=True)
                )
            except (np.linalg.LinAlgError, RuntimeError, ValueError):
                break
            x, s, y, z = x + forward * move, s + forward * slack, y + backward * turn, z + backward * dual
            deadline.spend(self._step_work)
        outcome = (
            Outcome.SOLVED if least <= 100 * self._accuracy * (1 + abs(cost @ best[0])) else Outcome.STOPPED
        )
        return self._solution(outcome, *best)

    def _solution(self, outcome: Outcome, x: Floats, y: Floats, z: Floats) -> Solution:
        return Solution(outcome, x, y @ self._to_equations + z @ self._to_blocks)
