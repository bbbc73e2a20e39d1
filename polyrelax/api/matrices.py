"""QCQPs from and to matrices. A quadratic is x'Qx + c'x + d, with no hidden 1/2 or 2."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from polyrelax.api.declarations import checked_number, declare, require_interval, sense_named
from polyrelax.model.arrays import Floats
from polyrelax.model.errors import ModelError
from polyrelax.model.numeric import variable_box
from polyrelax.model.polynomial import Monomial, Polynomial
from polyrelax.model.problem import Constraint, Kind, Problem
from polyrelax.model.settings import require_choice


class QuadraticRow(NamedTuple):
    """lower <= x'Qx + c'x <= upper."""

    quadratic: Any
    linear: Any
    lower: float
    upper: float


@dataclass(frozen=True)
class Matrices:
    """The arguments of `from_matrices`, so `from_matrices(**vars(matrices))` gives the problem back."""

    quadratic: sparse.coo_array
    linear: Floats
    constant: float
    constraints: list[QuadraticRow]
    lower: Floats
    upper: Floats
    kinds: list[str]
    names: list[str]
    sense: str


def from_matrices(
    quadratic: Any = None,
    linear: Any = None,
    constant: float = 0.0,
    *,
    constraints: Iterable[tuple[Any, Any, float | None, float | None]] = (),
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
    kinds: str | Sequence[str] = "real",
    names: Sequence[str] | None = None,
    sense: str = "minimize",
) -> Problem:
    """The objective is x'Qx + c'x + d. Each constraint is (Q, c, lower, upper), with None for what is absent.

    Matrices may be dense or sparse, and need not be symmetric.
    """
    rows = [tuple(row) for row in constraints]
    if any(len(row) != 4 for row in rows):
        raise ModelError("each constraint must be (quadratic, linear, lower, upper)")
    parts = [part for row in [(quadratic, linear), *rows] for part in row[:2] if part is not None]
    if not parts and names is None:
        raise ModelError("give a matrix or a vector, so that the number of variables is known")
    size = len(names) if names is not None else max(np.shape(parts[0]), default=0)
    names = [f"x{number}" for number in range(1, size + 1)] if names is None else list(map(str, names))
    kinds = [kinds] * size if isinstance(kinds, str) else kinds
    if not size or len(set(names)) != size or len(kinds) != size:
        raise ModelError(f"expected {size or 'some'} distinct names, and a kind for each")
    try:
        ends = [np.broadcast_to(np.asarray(end, float), size).tolist() for end in (lower, upper)]
    except ValueError:
        raise ModelError(f"lower and upper must each be one number, or {size} of them") from None
    for kind in set(kinds):
        require_choice("kind", kind, map(str, Kind))
    variables = tuple(map(declare, names, *ends, kinds))
    objective = _polynomial(quadratic, linear, size, "the objective").plus_exactly(
        [((), checked_number(float(constant)))]
    )
    built = []
    for number, (matrix, vector, low, high) in enumerate(rows, 1):
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
        require_interval(f"constraint {number}", low, high)
        built.append(Constraint(_polynomial(matrix, vector, size, f"constraint {number}"), low, high))
    return Problem(variables, objective, tuple(built), sense_named(sense))


def _entries(array: Any, shapes: list[tuple[int, ...]], what: str) -> sparse.coo_array:
    try:
        given: Any = array if sparse.issparse(array) else np.asarray(array)
        entries: Any = sparse.coo_array(given)
    except (TypeError, ValueError):
        raise ModelError(f"{what} is not an array of numbers") from None
    if entries.shape not in shapes:
        raise ModelError(f"{what} has the shape {entries.shape}, not {shapes[0]}")
    if np.iscomplexobj(entries.data) or not np.isfinite(entries.data).all():
        raise ModelError(f"{what} has entries that are not finite real numbers")
    checked_number(float(np.abs(entries.data.astype(float)).max(initial=0)))
    return sparse.coo_array(entries, dtype=float)


def _polynomial(quadratic: Any, linear: Any, size: int, what: str) -> Polynomial:
    terms: list[tuple[Monomial, float]] = []
    if quadratic is not None:
        matrix = _entries(quadratic, [(size, size)], f"the matrix of {what}")
        pairs = zip(np.minimum(*matrix.coords).tolist(), np.maximum(*matrix.coords).tolist(), strict=True)
        terms += zip(pairs, matrix.data.tolist(), strict=True)
    if linear is not None:
        vector = _entries(linear, [(size,), (1, size), (size, 1)], f"the vector of {what}")
        terms += zip(
            zip(np.sum(vector.coords, axis=0).tolist(), strict=True), vector.data.tolist(), strict=True
        )
    return Polynomial().plus_exactly(terms)


def to_matrices(problem: Problem) -> Matrices:
    """The matrices of a problem of degree two or less: each Q sparse and symmetric, each c dense."""
    if problem.degree > 2:
        raise ModelError(f"the problem has degree {problem.degree}: pass polyrelax.to_qcqp(problem).problem")
    size = len(problem.variables)

    def split(polynomial: Polynomial) -> tuple[sparse.coo_array, Floats]:
        vector = np.zeros(size)
        pairs, values = [], []
        for monomial, coefficient in polynomial.terms.items():
            if len(monomial) == 1:
                vector[monomial[0]] = coefficient
            elif monomial:
                pairs += [monomial, monomial[::-1]]
                values += [float(coefficient) / 2] * 2
        row, column = np.array(pairs, np.int64).reshape(-1, 2).T
        matrix = sparse.coo_array((np.array(values), (row, column)), shape=(size, size))
        matrix.sum_duplicates()
        return matrix, vector

    return Matrices(
        *split(problem.objective),
        float(problem.objective.constant_term),
        [QuadraticRow(*split(row.body), float(row.lower), float(row.upper)) for row in problem.constraints],
        *variable_box(problem),
        [str(variable.kind) for variable in problem.variables],
        problem.names,
        str(problem.sense),
    )
