"""A problem of degree two, with what is known about its variables beyond its constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polyrelax.model.arrays import Indices, Mask
from polyrelax.model.caching import cached_property
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.problem import Kind, Problem, Variable


@dataclass(frozen=True)
class QCQP:
    """`implied` repeats the variables with the bounds and kinds that follow from their definitions.

    Those are kept out of `problem`: as constraints they would be active together with the definitions
    that imply them, and LICQ would fail there.
    """

    problem: Problem
    implied: tuple[Variable, ...]
    # Whether the problem that it stands for is small.
    is_small: bool = False

    @property
    def size(self) -> int:
        return len(self.implied)

    @cached_property
    def numeric(self) -> NumericProblem:
        return NumericProblem(self.problem)

    @cached_property
    def implied_numeric(self) -> NumericProblem:
        """With the implied bounds and kinds as its own."""
        is_same = self.implied == self.problem.variables
        return self.numeric if is_same else NumericProblem(replace(self.problem, variables=self.implied))

    @cached_property
    def implied_box(self) -> Box:
        return Box(
            np.array([float(variable.lower) for variable in self.implied]),
            np.array([float(variable.upper) for variable in self.implied]),
        )

    @cached_property
    def discrete(self) -> Mask:
        return np.array([variable.is_discrete for variable in self.implied], bool)

    def of_kind(self, kind: Kind) -> Mask:
        return np.array([variable.kind is kind for variable in self.implied], bool)

    @cached_property
    def factors(self) -> tuple[Indices, Indices]:
        """Each monomial as an entry (i, j), i <= j, of [1 x'; x xx']: variable k has index k + 1."""
        padded = [(-1, *monomial)[-2:] for monomial in self.numeric.monomial_list]
        pairs = np.array(padded, np.int64).reshape(-1, 2) + 1
        return pairs[:, 0], pairs[:, 1]

    @cached_property
    def products(self) -> tuple[Indices, Indices]:
        """The factors of the monomials of degree two."""
        first, second = self.factors
        return first[first > 0], second[first > 0]

    @cached_property
    def curved_variables(self) -> Indices:
        """The indices of the variables that are in a product."""
        return np.union1d(*self.products)
