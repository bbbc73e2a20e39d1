"""The rows of a lifted relaxation in the model's exact numbers."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from functools import reduce

import numpy as np

from polyrelax.conic.builder import Forms
from polyrelax.conic.program import ConeProgram, ExactRows, row_weights
from polyrelax.conic.safe.rational import Form, Rational
from polyrelax.model.arrays import Indices
from polyrelax.model.polynomial import Polynomial, exact, tracked
from polyrelax.relax.lifting import ABOVE, BELOW, LOWER, NO_FACT, VARIABLE, Lifting


def as_form(polynomial: Polynomial, order: int, column_of: dict[int, int]) -> Form | None:
    """Its coefficients by column, or None if rounding has lost one of its products."""
    keys = {
        (m[0] + 1) * order + m[1] + 1 if len(m) == 2 else m[0] + 1: c
        for m, c in polynomial.terms.items()
        if m
    }
    return (
        {column_of[key]: tracked(c) for key, c in keys.items()} if keys.keys() <= column_of.keys() else None
    )


def exact_end(lifting: Lifting, variable: int, side: int, end: float) -> Rational:
    """The bound that a double stands for: the variable's own, if it rounds to that."""
    own = lifting.qcqp.implied[variable]
    written = own.upper if side else own.lower
    return exact(written if float(written) == end else end)


def _fact(lifting: Lifting, code: int) -> Polynomial:
    which, kind = divmod(code, VARIABLE + 1)
    if kind in (ABOVE, BELOW):
        row = lifting.qcqp.problem.constraints[which - 1]
        body, side = row.body.exactly(), exact(row.lower if kind == ABOVE else row.upper)
    else:
        body, end = Polynomial.variable(which - 1), float(lifting.box[kind != LOWER][which])
        side = 0 if kind == VARIABLE else exact_end(lifting, which - 1, kind != LOWER, end)
    difference = body - Polynomial.constant(side)
    return difference if kind in (ABOVE, LOWER, VARIABLE) else -difference


def _whole_rows(program: ConeProgram, rows: Iterable[int]) -> list[Form | None]:
    """The rows that make up the cones have small whole coefficients, which do not round."""
    matrix, weights = program.matrix.tocsr(), row_weights(program.cones)
    forms: list[Form | None] = []
    for row in rows:
        span = slice(*matrix.indptr[row : row + 2])
        whole = np.rint(matrix.data[span] / weights[row])
        is_whole = (whole * weights[row] == matrix.data[span]).all()
        entries = zip(matrix.indices[span].tolist(), map(Fraction, whole.tolist()), strict=True)
        forms.append(dict(entries) if is_whole else None)
    return forms


def exact_rows(lifting: Lifting, program: ConeProgram, keys: Indices) -> ExactRows | None:
    """A linear row is the product of the facts in its tags."""
    column_of = {key: column for column, key in enumerate(keys.tolist())}
    if (cost := as_form(lifting.qcqp.problem.objective, lifting.order, column_of)) is None:
        return None
    is_touched = np.diff(program.matrix[:, np.isinf(program.ranges.magnitude)].tocsr().indptr) > 0
    linear = _whole_rows(program, range(program.cones.linear_rows))
    for row, tags in enumerate(Forms.stack(lifting.builder.linear_parts()).all_tags().tolist()):
        if codes := [code for code in tags if code != NO_FACT]:
            facts = (_fact(lifting, code) for code in codes)
            is_needed = is_touched[row] or len(codes) == 1
            product = reduce(Polynomial.__mul__, facts) if is_needed else Polynomial()
            linear[row] = as_form(product, lifting.order, column_of)
    return ExactRows(cost, linear, _whole_rows(program, range(len(linear), len(program.constant))))
