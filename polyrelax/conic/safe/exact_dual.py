"""Repairs a dual point in rational arithmetic, until no residual is left on a column without a range.

Only those columns need the model's exact numbers. What rounding the repaired point leaves on the others is
charged against their ranges, as for any safe bound.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from polyrelax.conic.program import ConeProgram, ExactRows, packed_positions, row_weights, unpack
from polyrelax.conic.safe.rational import (
    Equations,
    Form,
    Matrix,
    Rational,
    TooLong,
    exact_kernel,
    guessed_kernel,
    is_semidefinite,
    rests_on_last_digits,
    value_of,
)
from polyrelax.model.arrays import Floats, Indices, Mask

# Eigenvalues taken for zero, and how far their eigenvectors may be from short fractions.
_KERNEL_GUESSES = ((1e-5, 2e-3), (1e-9, 1e-7))
_KERNEL_ROUNDS = 3

# A cone, as a matrix of forms in the multipliers that must be PSD.
_Block = list[list[Form]]


class ExactColumns:
    """The equations cost_j = sum_i A_ij y_i of the endless columns. Unknown i is y_i, without its sqrt(2)."""

    def __init__(self, program: ConeProgram, exact: ExactRows, is_endless: Mask, has_cost: bool) -> None:
        cones, endless = program.cones, np.flatnonzero(is_endless)
        self._cones, self._weights = cones, row_weights(cones)
        self._forms: dict[int, Form] = {column: {} for column in endless.tolist()}
        self._cost = exact.cost if has_cost else {}
        rounded = program.matrix[:, endless].tocsr()
        unnamed: list[Form | None] = [None] * (cones.linear_rows - len(exact.linear))
        self.is_usable = np.ones(len(program.constant), bool)
        self.is_too_long = False
        self._is_touched = np.diff(rounded.indptr) > 0
        for row, form in enumerate([*exact.linear, *unnamed, *exact.conic]):
            if form is None:
                span = slice(*rounded.indptr[row : row + 2])
                # One rounded entry only scales its row, and the charge for rounding covers that.
                self.is_usable[row] = span.stop - span.start <= (row < cones.linear_rows)
                form = dict(
                    zip(
                        endless[rounded.indices[span]].tolist(),
                        map(Fraction, rounded.data[span]),
                        strict=True,
                    )
                )
            for column, entry in form.items():
                if entry and column in self._forms:
                    self._forms[column][row] = entry if self._weights[row] == 1 else 2 * entry
        for _, rows in (*cones.second_order_groups, *cones.semidefinite_groups):
            self.is_usable[rows] = self.is_usable[rows].all(axis=1, keepdims=True)

    def repaired(self, dual: Floats, sizes: Floats) -> Floats | None:
        """A rounded point of the dual cones that solves the equations. Entries of size 0 stay at zero."""
        cones, natural = self._cones, dual / self._weights
        is_free = self.is_usable & ((sizes > 0) | (np.arange(len(dual)) < cones.linear_rows))
        rows, room = np.flatnonzero(is_free).tolist(), self._room(dual, sizes)
        start = dict(zip(rows, map(Fraction, natural[rows].tolist()), strict=True))
        try:
            for guess in _KERNEL_GUESSES:
                equations = Equations(start, dict(zip(rows, room[rows].tolist(), strict=True)))
                for column, form in sorted(self._forms.items(), key=lambda item: len(item[1])):
                    kept = {row: entry for row, entry in form.items() if row in start}
                    if not equations.add(kept, self._cost.get(column, 0)):
                        return None
                if (found := self._within_cones(equations, is_free, guess)) is not None:
                    if any(rests_on_last_digits(f, start, found, self._cost) for f in self._forms.values()):
                        return None
                    natural = np.zeros(len(dual))
                    natural[rows] = [float(found[row]) for row in rows]
                    return natural * self._weights
        except TooLong:
            self.is_too_long = True
        except (OverflowError, np.linalg.LinAlgError):
            pass
        return None

    def _room(self, dual: Floats, sizes: Floats) -> Floats:
        """How far each multiplier can move before it leaves its cone."""
        room = sizes.copy()
        room[: self._cones.zero] += sizes.max(initial=0) or 1.0
        for _, rows in self._cones.second_order_groups:
            room[rows] = np.maximum(dual[rows[:, :1]] - np.linalg.norm(dual[rows[:, 1:]], axis=1)[:, None], 0)
        for order, rows in self._cones.semidefinite_groups:
            room[rows] = np.maximum(np.linalg.eigvalsh(unpack(dual[rows], order))[:, :1], 0.0)
        return room + 1e-6 * sizes

    def _within_cones(self, equations: Equations, is_free: Mask, guess: tuple[float, float]) -> Form | None:
        """Where the equations force a cone onto its boundary, its kernel becomes further equations."""
        cones, blocks = self._cones, list(self._blocks(is_free))
        for _ in range(_KERNEL_ROUNDS + 1):
            values = equations.solution()
            # An unknown that the equations decide does not follow when all others move.
            shaken = equations.solution({row: hash((row, 1)) % 1009 + 1 for row in values})
            forms: list[Form] = [
                {row: 1} for row in range(cones.zero, cones.linear_rows) if values.get(row, 0) < 0
            ]
            is_inside = not forms
            for block in blocks:
                if not is_semidefinite(matrix := _evaluated(block, values)):
                    is_inside = False
                    forms += self._kernel_equations(block, matrix, _evaluated(block, shaken), guess)
            if is_inside:
                return values
            if not (forms and all(equations.add(form, 0) for form in forms)):
                break
        return None

    def _blocks(self, is_free: Mask) -> Iterator[_Block]:
        for size, group in self._cones.second_order_groups:
            for head, *tail in group[is_free[group[:, 0]]].tolist():
                if size == 3:
                    yield [[{head: 1, tail[0]: 1}, {tail[1]: 1}], [{tail[1]: 1}, {head: 1, tail[0]: -1}]]
                else:
                    arrow: _Block = [[{head: 1} if i == j else {} for j in range(size)] for i in range(size)]
                    for at, row in enumerate(tail, 1):
                        arrow[0][at] = arrow[at][0] = {row: 1}
                    yield arrow
        for order, group in self._cones.semidefinite_groups:
            for rows in group:
                places: Indices = rows[packed_positions(order)]
                kept = np.flatnonzero(is_free[np.diag(places)])
                yield [[{row: 1} for row in line] for line in places[np.ix_(kept, kept)].tolist()]

    def _kernel_equations(
        self, block: _Block, matrix: Matrix, shaken: Matrix, guess: tuple[float, float]
    ) -> Iterator[Form]:
        """v'Yv = 0 forces Yv = 0. Such a v is zero wherever the diagonal of Y is free to rise."""
        members: list[int] = []
        for i in range(len(block)):
            if all(matrix[i][j] == shaken[i][j] for j in (*members, i)):
                members.append(i)
        vectors: Sequence[Sequence[Rational]] = exact_kernel(_minor(matrix, members))
        if not (forms := list(_products(block, members, vectors))) or not any(
            value_of(dict(zip(members, vector, strict=True)), dict(enumerate(line)))
            for vector in vectors
            for line in matrix
        ):
            members = [i for i, line in enumerate(block) if self._is_touched[list(line[i])].any()]
            forms = list(_products(block, members, guessed_kernel(_minor(matrix, members), *guess)))
        return iter(forms)


def _evaluated(block: _Block, values: Form) -> Matrix:
    return [[value_of(form, values) for form in line] for line in block]


def _minor(matrix: Matrix, members: list[int]) -> Matrix:
    return [[matrix[i][j] for j in members] for i in members]


def _products(block: _Block, members: list[int], vectors: Sequence[Sequence[Rational]]) -> Iterator[Form]:
    """Each entry of the block times each vector, which is given on `members`."""
    for vector in vectors:
        for line in block:
            total: Form = {}
            for member, factor in zip(members, vector, strict=True):
                for row, coefficient in line[member].items():
                    total[row] = total.get(row, 0) + factor * coefficient
            yield total
