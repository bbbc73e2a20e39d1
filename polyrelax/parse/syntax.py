"""The trees of expressions and statements. `at` is the offset in the text that an error points to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from polyrelax.model.polynomial import Number
from polyrelax.model.problem import Kind, Sense


@dataclass(slots=True)
class Node:
    at: int

    def children(self) -> list[Node]:
        """The trees among its fields."""
        values = (getattr(self, name) for name in self.__match_args__)
        items = (item for value in values for item in (value if type(value) is list else [value]))
        return [item for item in items if isinstance(item, Node)]


@dataclass(slots=True)
class Literal(Node):
    value: Number


@dataclass(slots=True)
class Name(Node):
    name: str


@dataclass(slots=True)
class Element(Node):
    name: str
    indices: list[Node]


@dataclass(slots=True)
class ListOf(Node):
    items: list[Node]


@dataclass(slots=True)
class Negation(Node):
    operand: Node


@dataclass(slots=True)
class Chain(Node):
    """Operands with an operator between each pair. It is flat, so a long sum is not a deep tree."""

    operands: list[Node]
    operators: list[str]


class Sum(Chain):
    __slots__ = ()


@dataclass(slots=True)
class PlainSum(Node):
    """A whole sum that is read from its text. `parse` makes its `tree`, for errors, loops and the like."""

    text: str
    parse: Callable[[], Node]
    tree: Node | None = None

    def parsed(self) -> Node:
        self.tree = self.tree or self.parse()
        return self.tree

    def children(self) -> list[Node]:
        return self.parsed().children()


class Product(Chain):
    __slots__ = ()


class Logical(Chain):
    """All of its operators are `and`, or all are `or`."""

    __slots__ = ()


@dataclass(slots=True)
class Comparison(Chain):
    operators_at: list[int]


@dataclass(slots=True)
class Not(Node):
    operand: Node


@dataclass(slots=True)
class Power(Node):
    base: Node
    exponent: Node


@dataclass(slots=True)
class Call(Node):
    name: str
    arguments: list[Node]


@dataclass(slots=True)
class Unit(Node):
    """The j of 3j. It is imaginary, unless j is a name in a model without complex values."""

    is_certain: bool


@dataclass(slots=True)
class Load(Node):
    path: str


@dataclass(slots=True)
class Range(Node):
    first: Node
    last: Node


@dataclass(slots=True)
class For(Node):
    """`i in domain`. With no name, the domain is a range or a single index, as in `X[1..n, 2]`."""

    name: str | None
    domain: Node


@dataclass(slots=True)
class If(Node):
    condition: Node


Clause = For | If


@dataclass(slots=True)
class Reduction(Node):
    """`sum(body clauses)`, or the like with `prod`, `min`, `max` or `norm`."""

    name: str
    body: Node
    clauses: list[Clause]


@dataclass(slots=True)
class Target:
    """A name being declared or given a value, with the clauses in its brackets."""

    at: int
    name: str
    clauses: list[Clause]


@dataclass(slots=True)
class VariableGroup:
    targets: list[Target]
    kind: Kind | None = None
    bounds: tuple[Node, Node] | None = None
    is_complex: bool = False
    is_semicontinuous: bool = False


@dataclass(slots=True)
class Statement:
    at: int


@dataclass(slots=True)
class Declaration(Statement):
    groups: list[VariableGroup]


@dataclass(slots=True)
class Definition(Statement):
    """A `param` or a `let`; only a `let` may contain variables."""

    is_param: bool
    assignments: list[tuple[Target, Node]]


@dataclass(slots=True)
class Objective(Statement):
    sense: Sense
    expression: Node


class SubjectTo(Statement):
    __slots__ = ()


@dataclass(slots=True)
class Restriction(Statement):
    """One constraint, or a family of them."""

    name: str
    clauses: list[Clause]
    relation: Node
    condition: Node | None = None


@dataclass(slots=True)
class Start(Statement):
    assignments: list[tuple[Target, Node]]
    clauses: list[Clause]
