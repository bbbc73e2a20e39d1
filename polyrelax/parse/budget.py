"""Counts the work of expanding one model, so that no input runs without end."""

from __future__ import annotations

from polyrelax.model.errors import LimitError
from polyrelax.model.limits import (
    MAX_CONSTRAINTS,
    MAX_DEGREE,
    MAX_EXPANSION_STEPS,
    MAX_INDEX_TUPLES,
    MAX_TERMS,
    MAX_VARIABLES,
)


def check_terms(count: int) -> None:
    if count > MAX_TERMS:
        raise LimitError(
            f"this expands to more than {MAX_TERMS:,} terms; "
            "give a long factor its own variable, tied to it by an equality"
        )


def check_degree(degree: int) -> None:
    if degree > MAX_DEGREE:
        raise LimitError(f"the degree here is above the limit of {MAX_DEGREE}; use a lower power")


def check_variables(count: int, advice: str = "") -> None:
    if count > MAX_VARIABLES:
        raise LimitError(f"the model has more than {MAX_VARIABLES:,} variables{advice}")


def check_constraints(count: int, advice: str = "") -> None:
    if count > MAX_CONSTRAINTS:
        raise LimitError(f"the model has more than {MAX_CONSTRAINTS:,} constraints{advice}")


class Budget:
    """A step is one evaluated tree node, or one term added or multiplied."""

    def __init__(self) -> None:
        self.steps = 0
        self._tuples = 0
        self._terms = 0

    def foresee(self, steps: int, tuples: int = 0) -> None:
        """Refuses work that would not fit, without counting it."""
        if self._tuples + tuples > MAX_INDEX_TUPLES:
            raise LimitError(
                f"the model's ranges run through more than {MAX_INDEX_TUPLES:,} index values; "
                "shorten them, or move an 'if' into the ends of a range"
            )
        if self.steps + steps > MAX_EXPANSION_STEPS:
            raise LimitError(
                f"expanding the model takes more than {MAX_EXPANSION_STEPS:,} steps; "
                "lower the powers, shorten the sums, or name repeated parts with 'let'"
            )

    def spend(self, steps: int, tuples: int = 0) -> None:
        self.steps += steps
        self._tuples += tuples
        if tuples or self.steps > MAX_EXPANSION_STEPS:
            self.foresee(0)

    def keep(self, terms: int) -> None:
        """Counts terms that stay in memory."""
        self._terms += terms
        if self._terms > MAX_TERMS:
            raise LimitError(f"the model has more than {MAX_TERMS:,} terms in all; make it smaller")
