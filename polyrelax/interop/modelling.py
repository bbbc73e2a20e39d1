"""A problem that is built in Python, from arrays of variables."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from polyrelax.interop.declarations import SEMICONTINUOUS, declare
from polyrelax.interop.entries import Entries, are_short, packed
from polyrelax.interop.expressions import Expression, Relation, Space
from polyrelax.model.errors import LimitError, ModelError
from polyrelax.model.limits import MAX_CONSTRAINTS, MAX_MAGNITUDE, MAX_VARIABLES
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Constraint, Problem, Sense
from polyrelax.parse.algebra import Scalar, as_terms
from polyrelax.parse.arithmetic import overflow
from polyrelax.parse.budget import Budget, check_terms
from polyrelax.parse.constraints import constraints_of
from polyrelax.parse.operations import indicated
from polyrelax.parse.scope import indexed_name

if TYPE_CHECKING:
    from polyrelax.strategy.result import Result


class Model:
    """Variables, an objective and constraints. Arrays index from 0, and broadcast as NumPy's do."""

    def __init__(self, name: str = "") -> None:
        self.name = name
        self._space = Space()
        self._space.operations.is_binding = False
        self._objective, self._sense = Polynomial(), Sense.MINIMIZE
        self._constraints: list[Constraint] = []
        self._start: dict[int, float] = {}
        self._names: set[str] = set()
        self._row_names: set[str] = set()
        self._terms = 0

    def _constants(self, value: Any, shape: tuple[int, ...], what: str) -> list[Any]:
        entries = self._space.entries(value)
        if any(isinstance(entry, dict) for entry in entries.flat):
            raise ModelError(f"{what} must be numbers; state a limit that varies with model.add")
        return list(_spread(entries, shape, what).flat)

    def var(
        self,
        name: str,
        shape: int | tuple[int, ...] = (),
        *,
        lower: Any = None,
        upper: Any = None,
        kind: str = "real",
        start: Any = None,
    ) -> Expression:
        """`kind` is real, integer, binary, spin, or semicontinuous: 0, or between the bounds."""
        sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        if not all(isinstance(size, Integral) and size >= 0 for size in sizes):
            raise ModelError(f"the shape of {name!r} must be a count or a tuple of counts, not {shape!r}")
        variables, kind = self._space.variables, "real" if kind == "continuous" else kind
        if kind == SEMICONTINUOUS and lower is None and upper is None:
            raise ModelError(
                f"{name!r} is semi-continuous, so it needs the range in which it lies if it is not 0"
            )
        if len(variables) + math.prod(map(int, sizes)) > MAX_VARIABLES:
            raise LimitError(f"the model has more than {MAX_VARIABLES:,} variables")
        if not (isinstance(name, str) and name):
            raise ModelError("a variable needs a name first, as in model.var('x', 3)")
        names = [indexed_name(name, key) for key in np.ndindex(sizes)]
        if not self._names.isdisjoint([name, *names]):
            raise ModelError(f"the model already has a variable {name!r}; choose another name")
        lows = self._constants(-math.inf if lower is None else lower, sizes, f"the lower bounds of {name!r}")
        highs = self._constants(math.inf if upper is None else upper, sizes, f"the upper bounds of {name!r}")
        starts = [] if start is None else self._constants(start, sizes, f"the starting values of {name!r}")
        if not all(map(math.isfinite, starts)):
            raise ModelError(f"the starting values of {name!r} must be finite")
        declared, first = (
            [declare(*parts, kind) for parts in zip(names, lows, highs, strict=True)],
            len(variables),
        )
        for index, variable in enumerate(declared, first):
            is_semi = kind == SEMICONTINUOUS
            variables.append(self._space.operations.semicontinuous(index, variable) if is_semi else variable)
        self._start |= {index: float(value) for index, value in enumerate(starts, first)}
        self._names.update([name, *names])
        return Expression(
            self._space, packed(({(index,): 1} for index in range(first, len(variables))), sizes)
        )

    def _set_objective(self, expression: Any, sense: Sense) -> None:
        if (entries := self._space.entries(expression)).size != 1:
            raise ModelError(f"the objective must be one value, not of the shape {entries.shape}; use .sum()")
        terms = as_terms(entries.item())
        if np.abs(np.fromiter(terms.values(), float)).max(initial=0) > MAX_MAGNITUDE:
            raise overflow()
        check_terms(self._terms + len(terms))
        self._objective, self._sense = Polynomial(terms), sense

    def minimize(self, expression: Any) -> None:
        """Replaces the objective."""
        self._set_objective(expression, Sense.MINIMIZE)

    def maximize(self, expression: Any) -> None:
        """Replaces the objective."""
        self._set_objective(expression, Sense.MAXIMIZE)

    def _own(self, relation: Any) -> Relation:
        if not isinstance(relation, Relation):
            raise ModelError(
                f"a constraint compares expressions with <=, >= or ==, and this is {relation!r:.60}"
            )
        if relation.space is not self._space:
            raise ModelError("this constraint belongs to another model")
        return relation

    def _condition(self, left: Scalar, right: Scalar) -> Polynomial:
        for index in next(iter(as_terms(left)), ()):
            if left == {(index,): 1} and index < len(self._space.variables) and not isinstance(right, dict):
                return indicated(self._space.variables[index], index, right)
        raise ModelError("only_if gives a binary variable a value, as in only_if=(open == 0)")

    def add(self, constraint: Any, name: str = "", *, only_if: Relation | None = None) -> None:
        """Adds a comparison, entry by entry, or several. With `only_if=(b == 1)`, they hold only then."""
        is_several = isinstance(constraint, Iterable) and not isinstance(constraint, Expression | str)
        relations = list(map(self._own, constraint if is_several else [constraint]))
        if not isinstance(name, str):
            raise ModelError("the second argument of add is a name; for several comparisons, pass a list")
        if only_if is not None and (not isinstance(only_if, Relation) or self._own(only_if).symbol != "=="):
            raise ModelError("only_if gives a binary variable a value, as in only_if=(open == 0)")
        if name in self._row_names:
            raise ModelError(f"the model already has a constraint {name!r}; choose another name")
        if len(self._constraints) + sum(relation.left.size for relation in relations) > MAX_CONSTRAINTS:
            raise LimitError(f"the model has more than {MAX_CONSTRAINTS:,} constraints")
        rows: list[Constraint] = []
        conditions: list[Polynomial] = []
        budget = Budget()
        for number, relation in enumerate(relations):
            shape = relation.left.shape
            for key, *sides in zip(np.ndindex(shape), relation.left.flat, relation.right.flat, strict=True):
                label = name and indexed_name(name, (number, *key) if is_several else key)
                rows += constraints_of(sides, relation.symbol, label, budget)
            if only_if is not None:
                given = (_spread(side, shape, "only_if").flat for side in (only_if.left, only_if.right))
                conditions += map(self._condition, *given)
        check_terms(len(self._objective) + (terms := self._terms + sum(len(row.body) for row in rows)))
        for number, condition in enumerate(conditions, len(self._constraints)):
            self._space.operations.only_if(number, condition)
        self._constraints += rows
        self._row_names |= {name} - {""}
        self._terms = terms

    @property
    def problem(self) -> Problem:
        """The model as it stands, for every function of polyrelax."""
        space = self._space
        if not space.variables:
            raise ModelError("the model has no variables; add one with model.var")
        problem = Problem(
            tuple(space.variables),
            self._objective,
            tuple(self._constraints),
            self._sense,
            dict(self._start),
            self.name,
        )
        parts = (
            *problem.polynomials(),
            *(p for operation in space.operations.made for p in operation.operands),
        )
        is_rounded = space.has_long_numbers or not are_short(
            [c for p in parts for c in p.terms.values() if type(c) is float]
        )
        return replace(space.operations.finish(problem), is_rounded=is_rounded)

    def solve(self, **options: Any) -> Result:
        """The same as `polyrelax.solve(model.problem, **options)`."""
        from polyrelax.strategy.solving import solve

        return solve(self.problem, **options)

    def __repr__(self) -> str:
        sizes = f"{len(self._space.variables)} variables, {len(self._constraints)} constraints"
        return f"<Model {self.name!r}: {sizes}>"


def _spread(entries: Entries, shape: tuple[int, ...], what: str) -> Entries:
    try:
        return np.broadcast_to(entries, shape)
    except ValueError:
        raise ModelError(f"{what}: the shape {entries.shape} does not fit {shape}") from None
