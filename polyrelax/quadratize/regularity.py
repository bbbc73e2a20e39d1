"""LICQ, generalized LICQ, the singularity, pencil norms and the sufficient eta (Parabolic II, 2.1 and 2.2).

The constraints are the rows and the bounds, with x^2 = x for a binary and x^2 = 1 for a spin.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from polyrelax.model.arrays import Floats, Mask
from polyrelax.model.check import active_tolerances, strict_tolerances
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Constraint, Kind, Problem, Variable


def active_jacobian(numeric: NumericProblem, point: Floats) -> Floats:
    """Gradients of the active constraints and bounds. A discrete variable counts as one equation."""
    values, sides, box = numeric.values(point), numeric.sides, numeric.box
    own, ends = np.concatenate([values[1:], point]), sides.take(slice(1, None)).join(box)
    is_active = np.minimum(own - ends.lower, ends.upper - own) <= active_tolerances(numeric, point)
    is_active[numeric.row_count - 1 :] |= numeric.discrete
    return np.vstack([numeric.jacobian(point)[1:], np.eye(numeric.size)])[is_active]


def satisfies_licq(numeric: NumericProblem, point: Floats) -> bool:
    jacobian = active_jacobian(numeric, point)
    return not len(jacobian) or int(np.linalg.matrix_rank(jacobian, rtol=1e-9)) == len(jacobian)


def with_explicit_rows(problem: Problem) -> Problem:
    """Free real variables, and rows that are equations or have only an upper side."""
    rows = list(problem.constraints)
    for index, variable in enumerate(problem.variables):
        if variable.kind is Kind.BINARY:
            rows.append(Constraint(Polynomial({(index, index): 1, (index,): -1}), 0, 0))
        elif variable.kind is Kind.SPIN:
            rows.append(Constraint(Polynomial({(index, index): 1}), 1, 1))
        else:
            rows.append(Constraint(Polynomial.variable(index), variable.lower, variable.upper))
    sided = [row for row in rows if row.is_equality]
    sided += [replace(row, lower=-math.inf) for row in rows if row.lower < row.upper < math.inf]
    sided += [Constraint(-row.body, upper=-row.lower) for row in rows if -math.inf < row.lower < row.upper]
    return Problem(
        tuple(Variable(name) for name in problem.names), problem.as_minimization().objective, tuple(sided)
    )


@dataclass(frozen=True)
class Neighbourhood:
    """Each row near a point. Row 0 is the objective; `matrices` are the A of x'Ax, or half the Hessians."""

    values: Floats
    gradients: Floats
    matrices: list[sparse.csr_array]
    is_equation: Mask
    distance: float
    tolerances: Floats

    @classmethod
    def at(cls, problem: Problem, point: Floats, distance: float) -> Neighbourhood:
        numeric = NumericProblem(with_explicit_rows(problem))
        matrices = []
        for unit in np.eye(numeric.row_count):
            entries = numeric.hessian_entries(point, unit) / 2, numeric.hessian_pattern
            lower = sparse.csr_array(entries, shape=(numeric.size,) * 2)
            matrices.append(sparse.csr_array(lower + sparse.tril(lower, -1).T))
        values = numeric.values(point) - np.where(np.isfinite(numeric.sides.upper), numeric.sides.upper, 0.0)
        return cls(
            values,
            numeric.jacobian(point),
            matrices,
            numeric.sides.lower == numeric.sides.upper,
            distance,
            strict_tolerances(numeric, point),
        )

    @property
    def spectral_norms(self) -> Floats:
        return np.array([_spectral_norm(matrix) for matrix in self.matrices])

    def expanded(self) -> Floats:
        """The largest value of each row within the distance to the feasible set, (5)."""
        slopes = np.linalg.norm(self.gradients, axis=1)
        return np.asarray(self.values + slopes * self.distance + self.spectral_norms * self.distance**2)

    def quasi_binding(self) -> Mask:
        binding = self.is_equation | (self.expanded() >= -self.tolerances)
        binding[0] = False
        return binding

    def singularity(self) -> float:
        """The least singular value of the quasi-binding gradients: 0 if they are dependent, inf if none."""
        jacobian = self.gradients[self.quasi_binding()]
        if not 0 < len(jacobian) <= jacobian.shape[1]:
            return 0.0 if len(jacobian) else math.inf
        values = np.linalg.svd(jacobian, compute_uv=False)
        return float(values[-1]) if values[-1] > 1e-9 * values[0] else 0.0

    def pencil_norms(self) -> tuple[float, float]:
        """Upper bounds on the largest 1-norm and 2-norm of sum(t_k A_k) over unit vectors t."""
        empty = sparse.csr_array(self.matrices[0].shape)
        entries = sum((matrix.multiply(matrix) for matrix in self.matrices[1:]), empty)
        squares = sum((matrix @ matrix for matrix in self.matrices[1:]), empty)
        columns = np.array([abs(matrix).sum(axis=0) for matrix in self.matrices[1:]]).reshape(
            -1, empty.shape[0]
        )
        first = float(np.minimum(entries.sqrt().sum(axis=0), np.linalg.norm(columns, axis=0)).max())
        return first, min(math.sqrt(_spectral_norm(squares)), first)

    def sufficient_eta(self) -> float | None:
        """Theorem 2, which is Theorem 1 at a feasible point. None if its condition (11) fails."""
        (rho_1, rho_2), d, norms = self.pencil_norms(), self.distance, self.spectral_norms
        if (margin := self.singularity() - 2 * (rho_1 + rho_2) * d) <= 0:
            return None
        slopes, one_norm = (
            np.linalg.norm(self.gradients, axis=1),
            float(abs(self.matrices[0]).sum(axis=0).max()),
        )
        pull = slopes[0] + norms[0] * d
        eta = one_norm + norms[0] + (2 * rho_1 * one_norm * d + 2 * (2 * rho_1 + rho_2) * pull) / margin
        loose = np.flatnonzero(~self.quasi_binding())[1:]
        room = np.abs(self.expanded()[loose])
        others = norms[0] + pull * (
            np.sqrt(norms[loose] / room) + (slopes[loose] + 2 * norms[loose] * d) / room
        )
        return float(max(eta, others.max(initial=0)))


def _spectral_norm(matrix: sparse.csr_array) -> float:
    used = np.unique(matrix.nonzero()[0])
    return float(np.abs(np.linalg.eigvalsh(matrix[used][:, used].toarray())).max()) if len(used) else 0.0
