"""The one judge of points: objective and violations on the model as the user wrote it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from polyrelax.model.arrays import EPSILON, Floats, sum_by
from polyrelax.model.numeric import NumericProblem

FEASIBILITY_TOLERANCE = 1e-6
_OBJECTIVE_ACCURACY = 1e-9


@dataclass(frozen=True)
class Verdict:
    objective: float
    variable_violations: Floats
    constraint_violations: Floats

    @property
    def max_violation(self) -> float:
        worst = np.max([self.variable_violations.max(initial=0), self.constraint_violations.max(initial=0)])
        return float(worst) if np.isfinite([worst, self.objective]).all() else np.inf

    @property
    def is_feasible(self) -> bool:
        return self.max_violation <= FEASIBILITY_TOLERANCE


def check_point(numeric: NumericProblem, point: Floats, largest_divisor: float = np.inf) -> Verdict:
    """A constraint's violation is divided by its largest term when that exceeds 1."""
    with np.errstate(all="ignore"):
        terms = numeric.term_coefficient * numeric.monomials.values(point)[numeric.term_monomial]
        values = sum_by(numeric.term_row, terms, numeric.row_count)
        largest = np.ones(numeric.row_count)
        np.maximum.at(largest, numeric.term_row, np.abs(terms))
        constraints = (numeric.excess(values) / np.minimum(largest, largest_divisor))[1:]
        outside = np.maximum(numeric.box.lower - point, point - numeric.box.upper)
        off_grid = np.where(numeric.spin, np.abs(np.abs(point) - 1), np.abs(point - np.rint(point)))
        variables = np.maximum(outside, np.where(numeric.discrete, off_grid, 0.0))
        own = terms[: numeric.coefficients.indptr[1]]
        rounding = 16 * EPSILON * np.abs(own).sum()
        objective = math.fsum([*own.tolist(), numeric.offset]) if np.isfinite(rounding) else math.nan
    if np.isfinite(objective) and rounding > _OBJECTIVE_ACCURACY * max(1.0, abs(objective)):
        # The terms cancel, as in (x - 1000)^6, so floating point has lost the value.
        objective = float(numeric.problem.objective.exactly().evaluate([Fraction(v) for v in point.tolist()]))
    return Verdict(objective, variables, constraints)
