"""A polynomial optimization problem, as the user wrote it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import pairwise

from polyrelax.model.algebraic.statement import Algebraic
from polyrelax.model.errors import UsageError
from polyrelax.model.limits import MAX_SMALL_TERMS, MAX_SMALL_VARIABLES
from polyrelax.model.polynomial import Monomial, Number, Polynomial, is_infinite, powers, tracked
from polyrelax.model.precision import error_of


class Kind(StrEnum):
    REAL = "real"
    INTEGER = "integer"
    BINARY = "binary"
    SPIN = "spin"


class Sense(StrEnum):
    MINIMIZE = "minimize"
    MAXIMIZE = "maximize"

    @property
    def sign(self) -> int:
        """The factor that turns the objective into one to minimize, and a value of that back."""
        return 1 if self is Sense.MINIMIZE else -1


@dataclass(frozen=True, slots=True)
class Variable:
    """The bounds of a binary variable are narrowed to [0, 1], and those of a spin to [-1, 1]."""

    name: str
    lower: Number = -math.inf
    upper: Number = math.inf
    kind: Kind = Kind.REAL

    def __post_init__(self) -> None:
        if self.is_two_valued:
            object.__setattr__(self, "lower", max(self.lower, 0 if self.kind is Kind.BINARY else -1))
            object.__setattr__(self, "upper", min(self.upper, 1))

    @property
    def is_discrete(self) -> bool:
        return self.kind is not Kind.REAL

    @property
    def is_two_valued(self) -> bool:
        return self.kind is Kind.BINARY or self.kind is Kind.SPIN

    @property
    def is_bounded(self) -> bool:
        return -math.inf < self.lower and self.upper < math.inf


@dataclass(frozen=True, slots=True)
class Constraint:
    """lower <= body <= upper. A constant in the body is moved to the sides."""

    body: Polynomial
    lower: Number = -math.inf
    upper: Number = math.inf
    name: str = ""

    def __post_init__(self) -> None:
        if constant := self.body.constant_term:
            object.__setattr__(self, "body", self.body.without_constant())
            for name in ("lower", "upper"):
                if not is_infinite(side := getattr(self, name)):
                    object.__setattr__(self, name, side - constant)

    @property
    def is_equality(self) -> bool:
        return self.lower == self.upper

    @property
    def is_rounded(self) -> bool:
        """Whether it holds rounded data, or was derived from such."""
        return any(map(error_of, (self.lower, self.upper, *self.body.terms.values())))


@dataclass(frozen=True)
class Remark:
    """What a reader had to decide about a file, for the result's message.

    With `variables`, it is said only if one of them exceeds `above` in the result, or the model is unbounded.
    """

    text: str
    variables: tuple[int, ...] = ()
    above: float = -math.inf

    def concerns(self, point: Sequence[float] | None, is_unbounded: bool = False) -> bool:
        if not self.variables or is_unbounded:
            return True
        return point is not None and any(point[index] > self.above for index in self.variables)


@dataclass(frozen=True)
class Problem:
    """Monomials index `variables`; `start` maps some of those indices to a starting value."""

    variables: tuple[Variable, ...]
    objective: Polynomial = field(default_factory=Polynomial)
    constraints: tuple[Constraint, ...] = ()
    sense: Sense = Sense.MINIMIZE
    start: Mapping[int, float] = field(default_factory=dict)
    name: str = ""
    # What each variable that was added for an export stands for.
    notes: Mapping[int, str] = field(default_factory=dict, compare=False)
    # Whether reading has changed a number, so that no proof about this problem is one about its file.
    is_rounded: bool = field(default=False, compare=False)
    remarks: tuple[Remark, ...] = field(default=(), compare=False)
    # What it stands for, if it is the polynomial form of a model with quotients, roots or conditions.
    algebraic: Algebraic | None = field(default=None, compare=False)
    # Reads its file again with rounding, which is how checkpoints of versions 1 and 2 know their model.
    in_doubles: Callable[[], Problem] | None = field(default=None, compare=False)

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def own_names(self) -> list[str]:
        """Those of the user's variables, which come first."""
        return self.names[: self.algebraic.own] if self.algebraic else self.names

    @property
    def stated(self) -> Problem:
        """With the user's rows, in which a further variable stands for each quotient, root or extreme."""
        return self.algebraic.statement.problem if self.algebraic else self

    @property
    def degree(self) -> int:
        return max(polynomial.degree for polynomial in self.polynomials())

    @property
    def term_count(self) -> int:
        return sum(map(len, self.polynomials()))

    @property
    def is_small(self) -> bool:
        """Whether its relaxations are within reach of rational arithmetic."""
        return len(self.variables) <= MAX_SMALL_VARIABLES and self.term_count <= MAX_SMALL_TERMS

    def polynomials(self) -> Iterator[Polynomial]:
        """The objective, then the body of each constraint."""
        yield self.objective
        for constraint in self.constraints:
            yield constraint.body

    def remarks_on(self, point: Sequence[float] | None = None) -> list[str]:
        return [remark.text for remark in self.remarks if remark.concerns(point)]

    def constraint_label(self, index: int) -> str:
        return self.constraints[index].name or f"constraint {index + 1}"

    def as_minimization(self) -> Problem:
        if self.sense is Sense.MINIMIZE:
            return self
        return replace(self, objective=-self.objective, sense=Sense.MINIMIZE)

    def reduce_monomial(self, monomial: Monomial) -> Monomial:
        """Applies b^2 = b to binaries and s^2 = 1 to spins."""
        reduced: list[int] = []
        for variable, exponent in powers(monomial):
            kind = self.variables[variable].kind
            reduced += [variable] * (
                1 if kind is Kind.BINARY else exponent % 2 if kind is Kind.SPIN else exponent
            )
        return tuple(reduced)

    def reduce_polynomial(self, polynomial: Polynomial) -> Polynomial:
        repeated = {a for m in polynomial.terms if len(m) > 1 for a, b in pairwise(m) if a == b}
        if not any(self.variables[variable].is_two_valued for variable in repeated):
            return polynomial
        terms = polynomial.terms.items()
        return Polynomial.from_terms((self.reduce_monomial(m), tracked(c)) for m, c in terms)

    def __repr__(self) -> str:
        return (
            f"<Problem {self.name!r}: {self.sense}, {len(self.variables)} variables, "
            f"{len(self.constraints)} constraints, degree {self.degree}>"
        )


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise UsageError(
            f"expected a Problem, as polyrelax.read or loads return it, not {type(problem).__name__}"
            + "; pass model.problem" * (type(problem).__name__ == "Model")
        )
