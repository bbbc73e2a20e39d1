"""Writes a quadratic form as weighted squares of linear forms: exactly if it is small or sparse."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from polyrelax.model.arrays import EPSILON, Floats, Mask

# A linear form by index, in which -1 stands for the constant 1.
Linear = dict[int, Fraction]
CONSTANT = -1


@dataclass
class Squares:
    """The form is the sum of weight * form^2 over `positive`, less that of left * right over `negative`."""

    positive: list[tuple[Fraction, Linear]] = field(default_factory=list)
    negative: list[tuple[Linear, Linear]] = field(default_factory=list)


def exact_squares(terms: Mapping[tuple[int, int], Fraction], most_negative: int) -> Squares | None:
    """Lagrange's reduction. None if the form has more negative eigenvalues than that."""
    matrix: dict[int, Linear] = {}
    for (i, j), coefficient in terms.items():
        if coefficient:
            matrix.setdefault(i, {})[j] = matrix.setdefault(j, {})[i] = coefficient / (1 + (i != j))

    def subtract(left: Linear, right: Linear, weight: Fraction) -> None:
        for i, a in left.items():
            for j, b in right.items():
                for row, column in ((i, j), (j, i)):
                    line = matrix.setdefault(row, {})
                    if value := line.pop(column, 0) - weight * a * b / 2:
                        line[column] = value
        for index in {*left, *right}:
            if not matrix[index]:
                del matrix[index]

    found = Squares()
    while matrix:
        if diagonal := [i for i, line in matrix.items() if i in line]:
            pivot = min(diagonal, key=lambda i: (matrix[i][i] < 0, len(matrix[i])))
            weight = matrix[pivot][pivot]
            form = {j: value / weight for j, value in matrix[pivot].items()}
            subtract(form, form, weight)
            if weight > 0:
                found.positive.append((weight, form))
            else:
                found.negative.append(({j: -weight * value for j, value in form.items()}, form))
        else:
            weight, i, j = min((value, i, j) for i, line in matrix.items() for j, value in line.items())
            left, right = ({k: value / weight for k, value in matrix[own].items()} for own in (i, j))
            subtract(left, right, 2 * weight)
            found.negative.append(({k: -2 * weight * value for k, value in left.items()}, right))
        if len(found.negative) > most_negative:
            return None
    return found


def rounded_squares(matrix: Floats, sizes: Floats, is_switched: Mask) -> tuple[Floats, Floats, float] | None:
    """d, L and e with x'Qx >= d'x^2 + |Lx|^2 - e wherever |x| <= sizes. None if Q is not convex.

    d is nonzero only on the switched variables, whose squares gain from perspective cuts.
    """
    roots = np.sqrt(np.diag(matrix))
    scaled = matrix / np.outer(roots, roots)
    lowest, order = np.linalg.eigvalsh(scaled)[0], len(matrix)
    noise = 8 * EPSILON * order**2
    if lowest < -1e-7:
        return None
    diagonal = _largest_diagonal(scaled, is_switched, lowest) if lowest > 1e-6 else np.zeros(order)
    # Leaving a little of a definite form behind covers the rounding at any size.
    margin = 4 * noise if lowest > 1e3 * noise else 0.0
    values, vectors = np.linalg.eigh(scaled - np.diag(diagonal + margin))
    factor = (vectors * np.sqrt(np.maximum(values, 0.0))).T[values > noise]
    left_over = np.linalg.eigvalsh(scaled - np.diag(diagonal) - factor.T @ factor)[0] - noise
    error = -left_over * float(((roots * sizes) ** 2).sum()) if left_over < 0 else 0.0
    return (diagonal * roots**2, factor * roots, error) if np.isfinite(error) else None


def _largest_diagonal(matrix: Floats, chosen: Mask, lowest: float) -> Floats:
    """Nearly the largest trace of a diagonal D with matrix - D definite, by Newton steps on a barrier."""
    diagonal, barrier = 0.5 * lowest * chosen, 0.1
    for _ in range(40 if chosen.any() else 0):
        inverse, own = np.linalg.inv(matrix - np.diag(diagonal))[np.ix_(chosen, chosen)], diagonal[chosen]
        slope = 1 / barrier - np.diag(inverse) + 1 / own
        step = np.linalg.solve(inverse**2 + np.diag(own**-2.0), slope)
        decrement = np.sqrt(max(slope @ step, 0.0))
        # The damped step of a self-concordant barrier stays inside.
        diagonal[chosen] += step / (1 + decrement)
        barrier = max(barrier / (3 if decrement < 2 else 1), 1e-3)
    return np.asarray(diagonal, float)
