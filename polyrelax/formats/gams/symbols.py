"""The variables and scalars of a GAMS file, as its statements have left them so far."""

from __future__ import annotations

import math
from dataclasses import dataclass

from polyrelax.formats.gams.cursor import Word
from polyrelax.formats.reading import shown
from polyrelax.model.errors import ModelError
from polyrelax.model.limits import MAX_MAGNITUDE
from polyrelax.model.polynomial import Number
from polyrelax.model.problem import Kind
from polyrelax.parse import arithmetic
from polyrelax.parse.budget import check_variables

DOMAINS: dict[str, tuple[Number, Number, Kind]] = {
    "free": (-math.inf, math.inf, Kind.REAL),
    "positive": (0, math.inf, Kind.REAL),
    "nonnegative": (0, math.inf, Kind.REAL),
    "negative": (-math.inf, 0, Kind.REAL),
    "binary": (0, 1, Kind.BINARY),
    "integer": (0, math.inf, Kind.INTEGER),
    "semicont": (1, math.inf, Kind.REAL),
    "semiint": (1, math.inf, Kind.INTEGER),
}
VARIABLE_ATTRIBUTES = ("lo", "up", "fx", "l", "m", "prior", "scale", "stage")


@dataclass(slots=True)
class DeclaredVariable:
    """GAMS compiles every declaration before it runs an assignment, so a type never resets a bound."""

    name: str
    index: int
    # Where its bounds were last set.
    at: int
    domain: str = "free"
    assigned_lower: Number | None = None
    assigned_upper: Number | None = None
    level: Number = 0
    start: float | None = None
    is_relaxed: bool = False
    is_assigned: bool = False
    # Whether something has been worked out from the bounds of its present type.
    is_type_used: bool = False

    @property
    def lower(self) -> Number:
        return DOMAINS[self.domain][0] if self.assigned_lower is None else self.assigned_lower

    @property
    def upper(self) -> Number:
        return DOMAINS[self.domain][1] if self.assigned_upper is None else self.assigned_upper

    @property
    def kind(self) -> Kind:
        return DOMAINS[self.domain][2]

    def declare_as(self, domain: str) -> None:
        if self.is_type_used and DOMAINS[domain] != DOMAINS[self.domain]:
            raise ModelError(f"the type of {shown(self.name)} changes after its use; declare it earlier")
        self.domain = domain

    def assign(self, attribute: str, value: Number, at: int) -> None:
        if attribute not in VARIABLE_ATTRIBUTES:
            raise ModelError(f"the attribute {shown(attribute)} is not supported")
        self.is_assigned = True
        if attribute == "prior":
            self.is_relaxed = value == math.inf
        elif attribute in ("lo", "up", "fx", "l"):
            if MAX_MAGNITUDE < abs(float(value)) < math.inf:
                raise arithmetic.overflow()
            self.at = at
            if attribute in ("lo", "fx"):
                self.assigned_lower = value
            if attribute in ("up", "fx"):
                self.assigned_upper = value
            if attribute in ("l", "fx"):
                self.level = value
            if attribute == "l":
                self.start = float(arithmetic.finite(value))

    def attribute(self, attribute: str) -> Number:
        if attribute not in ("lo", "up", "l"):
            raise ModelError(f"reading the attribute {shown(attribute)} is not supported")
        self.is_type_used = True
        return self.lower if attribute == "lo" else self.upper if attribute == "up" else self.level


class Symbols:
    """Keys are in lower case. A scalar is None until it has a value."""

    def __init__(self) -> None:
        self.variables: dict[str, DeclaredVariable] = {}
        self.scalars: dict[str, Number | None] = {}

    def declare_variable(self, name: Word) -> DeclaredVariable:
        if name.key in self.scalars:
            raise ModelError(f"{shown(name.text)} is already a scalar; rename one of the two")
        if name.key not in self.variables:
            check_variables(len(self.variables) + 1)
            self.variables[name.key] = DeclaredVariable(name.text, len(self.variables), name.at)
        return self.variables[name.key]

    def declare_scalar(self, name: Word) -> None:
        if name.key in self.variables:
            raise ModelError(f"{shown(name.text)} is already a variable; rename one of the two")
        self.scalars.setdefault(name.key, None)

    def variable(self, name: str) -> DeclaredVariable:
        if (variable := self.variables.get(name.lower())) is None:
            raise unknown_variable(name)
        return variable


def unknown_variable(name: str) -> ModelError:
    return ModelError(
        f"unknown variable {shown(name)}; declare it under Variables, with commas between names"
    )
