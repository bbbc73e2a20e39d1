"""Arrays of expressions in the variables of a `Model`, which behave as NumPy's arrays do."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from polyrelax.interop.entries import Entries, added, are_short, is_sparse, matrix_product, numbers_of, packed
from polyrelax.model.algebraic import applied
from polyrelax.model.errors import ModelError
from polyrelax.model.problem import Variable
from polyrelax.parse import algebra
from polyrelax.parse.algebra import Scalar, as_terms
from polyrelax.parse.budget import Budget
from polyrelax.parse.operations import FIRST, Operations


@dataclass
class Space:
    """What the expressions of one model share."""

    variables: list[Variable] = field(default_factory=list)
    operations: Operations = field(default_factory=lambda: Operations(Budget()))
    has_long_numbers: bool = False

    def numbers(self, value: Any) -> Any:
        array = numbers_of(value)
        self.has_long_numbers = self.has_long_numbers or not are_short(array)
        return array

    def operand(self, value: Any) -> Any:
        """Entries if it holds an expression or a fraction, and else an array of numbers."""
        if isinstance(value, Expression):
            if value.space is not self:
                raise ModelError("these expressions belong to different models")
            return value.entries
        if isinstance(value, Fraction) or (type(value) is int and 2**62 < abs(value) <= 10**100):
            return packed([value], ())
        is_nested = isinstance(value, list | tuple) or (
            isinstance(value, np.ndarray) and value.dtype == object
        )
        if is_nested and np.ndim(value) == 0 and isinstance(value, np.ndarray):
            return self.operand(value.item())
        if is_nested and not all(isinstance(item, int | float) for item in value):
            parts = [self.operand(item) for item in value]
            if len({part.shape for part in parts}) > 1:
                raise ModelError("this is no array: its rows differ in length")
            is_numeric = all(part.dtype != object for part in parts)
            return np.stack(parts if is_numeric else [part.astype(object) for part in parts])
        return self.numbers(list(value) if is_nested else value)

    def entries(self, value: Any) -> Entries:
        operand = self.operand(value)
        return np.asarray(operand.toarray() if is_sparse(operand) else operand).astype(object, copy=False)


def _space_of(*values: Any) -> Space | None:
    for value in values:
        if isinstance(value, Expression):
            return value.space
        is_nested = isinstance(value, list | tuple) or (
            isinstance(value, np.ndarray) and value.dtype == object
        )
        if is_nested and (space := _space_of(*(value.flat if isinstance(value, np.ndarray) else value))):
            return space
    return None


def broadcast(*arrays: Entries) -> Sequence[Entries]:
    try:
        return np.broadcast_arrays(*arrays)
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise ModelError(f"the shapes {shapes} do not fit together") from None


def _mapped(rule: Callable[..., Scalar], space: Space, *values: Any) -> Expression:
    arrays = broadcast(*map(space.entries, values))
    try:
        return Expression(space, packed(map(rule, *(array.flat for array in arrays)), arrays[0].shape))
    except OverflowError:
        raise ModelError("a number in this expression is too large; rescale the model") from None


def _negated(value: Scalar) -> Scalar:
    return algebra.negated(value, Budget())


def _times(*factors: Scalar) -> Scalar:
    return algebra.product(list(factors), Budget())


@dataclass(frozen=True, eq=False)
class Relation:
    """left <=, >= or == right, entry by entry."""

    space: Space
    left: Entries
    symbol: str
    right: Entries

    def __bool__(self) -> NoReturn:
        raise ModelError(
            "a comparison of expressions has no truth value; write 0 <= x <= 1 as model.add(0 <= x) and "
            "model.add(x <= 1), and max(x, y) as polyrelax.maximum(x, y)"
        )


class Expression:
    """`Model.var` makes one. Treat it as immutable."""

    __hash__ = None  # type: ignore[assignment]
    # So that pandas leaves an operation with a Series to us.
    __pandas_priority__ = 5000

    def __init__(self, space: Space, entries: Any) -> None:
        self.space = space
        self.entries: Entries = entries if isinstance(entries, np.ndarray) else packed([entries], ())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def ndim(self) -> int:
        return self.entries.ndim

    @property
    def size(self) -> int:
        return self.entries.size

    @property
    def T(self) -> Expression:
        return Expression(self.space, self.entries.T)

    def reshape(self, *shape: Any) -> Expression:
        try:
            return Expression(self.space, self.entries.reshape(*shape))
        except ValueError:
            raise ModelError(
                f"the shape {self.shape} cannot become {shape[0] if len(shape) == 1 else shape}"
            ) from None

    def ravel(self) -> Expression:
        return self.reshape(-1)

    flatten = ravel

    def __getitem__(self, key: Any) -> Expression:
        return Expression(self.space, self.entries[key])

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Expression]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<Expression of shape {self.shape}>"

    def __bool__(self) -> NoReturn:
        raise ModelError("an expression has no truth value; for its value, use result.value(expression)")

    def __float__(self) -> NoReturn:
        raise ModelError(
            "an expression is no number; use polyrelax.sqrt in place of math.sqrt, or result.value"
        )

    def _reduced(self, rule: Callable[[list[Scalar]], Scalar], axis: int | None) -> Expression:
        if axis is None:
            return Expression(self.space, rule(list(self.entries.flat)))
        if not -self.ndim <= axis < self.ndim:
            raise ModelError(f"the shape {self.shape} has no axis {axis}")
        moved = np.moveaxis(self.entries, axis, -1)
        lines = moved.reshape(math.prod(moved.shape[:-1]), moved.shape[-1])
        return Expression(self.space, packed((rule(list(line)) for line in lines), moved.shape[:-1]))

    def sum(self, axis: int | None = None) -> Expression:
        return self._reduced(partial(algebra.total, budget=Budget()), axis)

    def prod(self, axis: int | None = None) -> Expression:
        return self._reduced(partial(algebra.product, budget=Budget()), axis)

    def mean(self, axis: int | None = None) -> Expression:
        return (total := self.sum(axis)) / (self.size // max(total.size, 1))

    def max(self, axis: int | None = None) -> Expression:
        return self._reduced(partial(self.space.operations.extreme, "max"), axis)

    def min(self, axis: int | None = None) -> Expression:
        return self._reduced(partial(self.space.operations.extreme, "min"), axis)

    def __add__(self, other: Any) -> Expression:
        return _mapped(added, self.space, self, other)

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return _mapped(_negated, self.space, self)

    def __pos__(self) -> Expression:
        return self

    def __sub__(self, other: Any) -> Expression:
        return self + _mapped(_negated, self.space, other)

    def __rsub__(self, other: Any) -> Expression:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Expression:
        return self**2 if other is self else _mapped(_times, self.space, self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Expression:
        return _mapped(self.space.operations.quotient, self.space, self, other)

    def __rtruediv__(self, other: Any) -> Expression:
        return _mapped(self.space.operations.quotient, self.space, other, self)

    def __pow__(self, other: Any) -> Expression:
        return _mapped(self.space.operations.power, self.space, self, other)

    def __rpow__(self, other: Any) -> Expression:
        return _mapped(self.space.operations.power, self.space, other, self)

    def __abs__(self) -> Expression:
        return _mapped(self.space.operations.absolute, self.space, self)

    def __matmul__(self, other: Any) -> Expression:
        return Expression(self.space, matrix_product(self.entries, self.space.operand(other)))

    def __rmatmul__(self, other: Any) -> Expression:
        return Expression(self.space, matrix_product(self.space.operand(other), self.entries))

    dot = __matmul__

    def _relation(self, symbol: str, other: Any) -> Relation:
        left, right = broadcast(self.entries, self.space.entries(other))
        return Relation(self.space, left, symbol, right)

    def __le__(self, other: Any) -> Relation:
        return self._relation("<=", other)

    def __ge__(self, other: Any) -> Relation:
        return self._relation(">=", other)

    def __eq__(self, other: Any) -> Relation:  # type: ignore[override]
        return self._relation("==", other)

    def __lt__(self, other: Any) -> NoReturn:
        raise ModelError(
            "<, > and != leave an open set, where a minimum may not exist; write <= or >=, "
            "and max(x, y) as polyrelax.maximum(x, y)"
        )

    __gt__ = __ne__ = __lt__

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """As one opaque object, so that a sparse matrix leaves a product with it to us."""
        return np.fromiter([self], object).reshape(())

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or function.__name__ not in _UFUNCS:
            raise ModelError(f"numpy.{function.__name__} is not supported on variables in this form")
        if function is np.matmul and not isinstance(inputs[0], Expression):
            return self.__rmatmul__(inputs[0])
        return _UFUNCS[function.__name__](Expression(self.space, self.space.entries(inputs[0])), *inputs[1:])

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        name, space = function.__name__, self.space
        if name in ("shape", "ndim", "size"):
            return function(self.entries, *arguments[1:])
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](Expression(space, space.entries(arguments[0])), *arguments[1:], **options)
        if name not in _REARRANGING:
            raise ModelError(f"numpy.{name} is not supported on variables")
        is_joining = name.endswith(("stack", "concatenate"))
        first = list(map(space.entries, arguments[0])) if is_joining else space.entries(arguments[0])
        try:
            return Expression(space, function(first, *arguments[1:], **options))
        except ValueError as error:
            raise ModelError(f"the shapes do not fit numpy.{name}: {error}") from None

    def evaluate(self, values: Mapping[str, float]) -> Any:
        """At the values of the variables by name. Where it is not defined, it is NaN."""
        known = {
            index: values.get(variable.name, math.nan) for index, variable in enumerate(self.space.variables)
        }

        def value(terms: Mapping[tuple[int, ...], Any]) -> float:
            return float(sum(c * math.prod(map(known.__getitem__, m)) for m, c in terms.items()))

        for number, operation in enumerate(self.space.operations.made, FIRST):
            known[number] = applied(operation, [value(operand.terms) for operand in operation.operands])
        array = np.array([value(as_terms(entry)) for entry in self.entries.flat]).reshape(self.shape)
        return array if self.ndim else float(array)


def _as_expression(value: Any) -> Expression | None:
    return Expression(space, space.entries(value)) if (space := _space_of(value)) else None


def sqrt(value: Any) -> Any:
    """The square root of each entry, which must then be 0 or more."""
    return np.sqrt(value) if (given := _as_expression(value)) is None else given ** Fraction(1, 2)


def norm(*values: Any, axis: int | None = None) -> Any:
    """The Euclidean norm of all entries, or along an axis."""
    value = values[0] if len(values) == 1 else values
    if (given := _as_expression(value)) is None:
        return np.linalg.norm(value, axis=axis)
    return given._reduced(given.space.operations.norm, axis)


def _extreme(name: str, values: Sequence[Any]) -> Any:
    if (space := _space_of(*values)) is None:
        return getattr(np, name)(np.broadcast_arrays(*values), axis=0)
    return _mapped(lambda *entries: space.operations.extreme(name, entries), space, *values)


def maximum(first: Any, second: Any, *others: Any) -> Any:
    """Entry by entry. The largest entry of one array is `x.max()`."""
    return _extreme("max", (first, second, *others))


def minimum(first: Any, second: Any, *others: Any) -> Any:
    """Entry by entry. The least entry of one array is `x.min()`."""
    return _extreme("min", (first, second, *others))


def _norm_of_order(value: Expression, ord: float | None = None, axis: int | None = None) -> Any:
    if ord is not None and (ord not in (1, 2, math.inf) or (axis is None and value.ndim > 1)):
        raise ModelError("the norms of vectors are 1, 2 and inf, and that of a matrix is Frobenius's")
    return (
        abs(value).sum(axis)
        if ord == 1
        else abs(value).max(axis)
        if ord == math.inf
        else norm(value, axis=axis)
    )


_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "matmul": operator.matmul,
    "negative": operator.neg,
    "absolute": abs,
    "fabs": abs,
    "less_equal": operator.le,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    **dict.fromkeys(("less", "greater", "not_equal"), operator.lt),
    "sqrt": sqrt,
    "maximum": maximum,
    "minimum": minimum,
    "square": lambda value: value**2,
    "reciprocal": lambda value: 1 / value,
    "hypot": lambda first, second: _mapped(
        lambda *pair: first.space.operations.norm(pair), first.space, first, second
    ),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(Expression, name) for name in ("sum", "prod", "mean", "max", "min", "dot")},
    "norm": _norm_of_order,
    "outer": lambda first, second: (
        first.reshape(-1, 1) * Expression(first.space, first.space.entries(second)).ravel()
    ),
    "trace": lambda matrix: np.diagonal(matrix).sum(),
    "diff": lambda value: value[..., 1:] - value[..., :-1],
    "cumsum": lambda value: sparse.csr_array(np.tri(value.size, dtype=int)) @ value.ravel(),
}
_REARRANGING = {"concatenate", "stack", "hstack", "vstack", "column_stack", "reshape", "ravel", "transpose"}
_REARRANGING |= {"diag", "diagonal", "roll", "flip", "tile", "repeat", "squeeze", "take", "triu", "tril"}
