"""The model in exact numbers, and the work that checking a certificate for it may take."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

from polyrelax.model.errors import LimitError
from polyrelax.model.limits import MAX_CERTIFICATE_BYTES, MAX_CERTIFICATE_ENTRIES, MAX_CERTIFICATE_STEPS
from polyrelax.model.polynomial import Number, Polynomial
from polyrelax.model.problem import Problem
from polyrelax.proof.checker.document import Rejected, index
from polyrelax.proof.checker.polynomials import Algebra, End, Scaled, constant, negated


def exact_end(end: Number) -> End:
    return float(end) if end in (math.inf, -math.inf) else Fraction(end)


class Model:
    """The problem in exact numbers, with its objective to be minimized."""

    def __init__(self, problem: Problem, length: int = MAX_CERTIFICATE_BYTES) -> None:
        """A short certificate of a small model is allowed few steps."""
        steps = 3_000_000 + 100 * (length + problem.term_count + len(problem.variables))
        self.problem, self.algebra = problem, Algebra(min(steps, MAX_CERTIFICATE_STEPS))
        self.size = len(problem.variables)
        self.objective = self._exact(problem.objective.scaled(problem.sense.sign))
        self._bodies: dict[int, Scaled] = {}
        self._entries_left = MAX_CERTIFICATE_ENTRIES

    def spend_entries(self, entries: int, terms: int) -> None:
        self._entries_left -= entries + 30 * terms
        if self._entries_left < 0:
            raise LimitError(
                f"the tables of this certificate have more than {MAX_CERTIFICATE_ENTRIES:,} entries"
            )

    def _exact(self, polynomial: Polynomial) -> Scaled:
        return self.algebra.polynomial({monomial: Fraction(c) for monomial, c in polynomial.terms.items()})

    def side(self, kind: str, which: Any) -> Scaled:
        """body - lower for "above", and upper - body for "below"."""
        row = self.problem.constraints[which := index(which, len(self.problem.constraints), "constraint")]
        if isinstance(end := exact_end(row.lower if kind == "above" else row.upper), float):
            raise Rejected(f"constraint {which} has no such side")
        if which not in self._bodies:
            self._bodies[which] = self._exact(row.body)
        difference = self.algebra.sum([self._bodies[which], constant(-end)])
        return difference if kind == "above" else negated(difference)
