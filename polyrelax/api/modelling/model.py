"""A problem that is built in Python, from arrays of variables."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from polyrelax.api.declarations import COMPLEX, SEMICONTINUOUS, declare
from polyrelax.api.modelling.entries import Entries, packed
from polyrelax.api.modelling.expressions import Expression
from polyrelax.api.modelling.scalars import Complex, Entry, imaginary_part, real_part, require_real
from polyrelax.api.modelling.space import Relation, Space
from polyrelax.model.complex import part_names
from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Constraint, Problem, Sense, Variable
from polyrelax.parse.algebra import as_terms
from polyrelax.parse.arithmetic import is_infinite, is_too_large, overflow
from polyrelax.parse.budget import Budget, check_constraints, check_terms, check_variables
from polyrelax.parse.constraints import complex_equation, constraints_of
from polyrelax.parse.operations import indicated
from polyrelax.parse.scope import indexed_name

if TYPE_CHECKING:
    from polyrelax.api.result import Result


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

    def _constants(
        self, value: Any, shape: tuple[int, ...], what: str, is_complex: bool = False
    ) -> list[Any]:
        """With `is_complex`, the two parts of each."""
        entries = self._space.entries(value)
        for entry in entries.flat:
            if isinstance(real_part(entry), dict) or isinstance(imaginary_part(entry), dict):
                raise ModelError(f"{what} must be numbers; state a limit that varies with model.add")
            if isinstance(entry, Complex) and not is_complex:
                raise ModelError(f"{what} must be real")
        spread = _spread(entries, shape, what).flat
        return (
            [part(e) for e in spread for part in (real_part, imaginary_part)] if is_complex else list(spread)
        )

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
        """`kind` is real, integer, binary, spin, complex, or semicontinuous: 0, or between the bounds."""
        sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        if not all(isinstance(size, Integral) and size >= 0 for size in sizes):
            raise ModelError(f"the shape of {name!r} must be a count or a tuple of counts, not {shape!r}")
        variables, kind = self._space.variables, "real" if kind == "continuous" else kind
        if kind == SEMICONTINUOUS and lower is None and upper is None:
            raise ModelError(
                f"{name!r} is semi-continuous, so it needs the range in which it lies if it is not 0"
            )
        if (is_complex := kind == COMPLEX) and not (lower is None and upper is None):
            raise ModelError(f"{name!r} is complex, so it has no interval; constrain its abs, .real or .imag")
        check_variables(len(variables) + (1 + is_complex) * math.prod(map(int, sizes)))
        if not (isinstance(name, str) and name):
            raise ModelError("a variable needs a name first, as in model.var('x', 3)")
        names = [indexed_name(name, key) for key in np.ndindex(sizes)]
        taken = [name, *names, *(part for whole in names if is_complex for part in part_names(whole))]
        if not self._names.isdisjoint(taken):
            raise ModelError(f"the model already has a variable {name!r}; choose another name")
        lows = self._constants(-math.inf if lower is None else lower, sizes, f"the lower bounds of {name!r}")
        highs = self._constants(math.inf if upper is None else upper, sizes, f"the upper bounds of {name!r}")
        what = f"the starting values of {name!r}"
        starts = [] if start is None else self._constants(start, sizes, what, is_complex)
        if any(map(is_infinite, starts)):
            raise ModelError(f"{what} must be finite")
        if is_complex:
            declared = [part for whole in names for part in map(Variable, part_names(whole))]
        else:
            declared = [declare(*parts, kind) for parts in zip(names, lows, highs, strict=True)]
        first = len(variables)
        for index, variable in enumerate(declared, first):
            is_semi = kind == SEMICONTINUOUS
            variables.append(self._space.operations.semicontinuous(index, variable) if is_semi else variable)
        self._start |= {index: float(value) for index, value in enumerate(starts, first)}
        self._names.update(taken)
        indices = range(first, len(variables), 1 + is_complex)
        entries: Iterable[Entry] = (
            Complex({(k,): 1}, {(k + 1,): 1}) if is_complex else {(k,): 1} for k in indices
        )
        return Expression(self._space, packed(entries, sizes))

    def _set_objective(self, expression: Any, sense: Sense) -> None:
        if (entries := self._space.entries(expression)).size != 1:
            raise ModelError(f"the objective must be one value, not of the shape {entries.shape}; use .sum()")
        terms = as_terms(require_real(entries.item(), "the objective"))
        if any(map(is_too_large, terms.values())):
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

    def _condition(self, left: Entry, right: Entry) -> Polynomial:
        left, right = require_real(left, "a condition"), require_real(right, "a condition")
        for index in next(iter(as_terms(left)), ()):
            if left == {(index,): 1} and index < len(self._space.variables) and not isinstance(right, dict):
                return indicated(self._space.variables[index], index, right)
        raise ModelError("only_if gives a binary variable a value, as in only_if=(open == 0)")

    def _rows(
        self, relations: list[Relation], name: str, is_several: bool, only_if: Relation | None
    ) -> tuple[list[Constraint], list[Polynomial]]:
        """The constraints, and with `only_if` the condition of each."""
        rows: list[Constraint] = []
        conditions: list[Polynomial] = []
        budget = Budget()
        for number, relation in enumerate(relations):
            shape = relation.left.shape
            sides = () if only_if is None else (only_if.left, only_if.right)
            given = [_spread(side, shape, "only_if") for side in sides]
            entries = zip(np.ndindex(shape), relation.left.flat, relation.right.flat, strict=True)
            for key, left, right in entries:
                label = name and indexed_name(name, (number, *key) if is_several else key)
                rows += (made := _constraints(left, relation.symbol, right, label, budget))
                if given:
                    conditions += [self._condition(*(side.item(key) for side in given))] * len(made)
        return rows, conditions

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
        check_constraints(len(self._constraints) + sum(relation.left.size for relation in relations))
        rows, conditions = self._space.computed(self._rows, relations, name, is_several, only_if)
        # A complex equation is two.
        check_constraints(len(self._constraints) + len(rows))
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
        finished = space.computed(space.operations.finish, problem)
        return replace(finished, is_rounded=space.has_lost_digits)

    def solve(self, **options: Any) -> Result:
        """The same as `polyrelax.solve(model.problem, **options)`."""
        from polyrelax.api.solving import solve

        return solve(self.problem, **options)

    def __repr__(self) -> str:
        sizes = f"{len(self._space.variables)} variables, {len(self._constraints)} constraints"
        return f"<Model {self.name!r}: {sizes}>"


def _constraints(left: Entry, symbol: str, right: Entry, name: str, budget: Budget) -> list[Constraint]:
    """A complex equation is one for each part. An inequality must be real."""
    if symbol != "==":
        sides = [require_real(left, "an inequality"), require_real(right, "an inequality")]
        return constraints_of(sides, symbol, name, budget)
    real, imaginary = [real_part(left), real_part(right)], [imaginary_part(left), imaginary_part(right)]
    return complex_equation(real, imaginary, name, budget)


def _spread(entries: Entries, shape: tuple[int, ...], what: str) -> Entries:
    try:
        return np.broadcast_to(entries, shape)
    except ValueError:
        raise ModelError(f"{what}: the shape {entries.shape} does not fit {shape}") from None
