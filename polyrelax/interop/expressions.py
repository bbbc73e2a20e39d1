"""Arrays of expressions in the variables of a `Model`, which behave as NumPy's arrays do."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy import sparse

from polyrelax.interop.entries import Entries, added, are_short, is_sparse, matrix_product, numbers_of, packed
from polyrelax.model.algebraic import applied
from polyrelax.model.errors import ModelError
from polyrelax.model.problem import Variable
from polyrelax.parse import algebra
from polyrelax.parse.algebra import Scalar, as_terms
from polyrelax.parse.budget import Budget
from polyrelax.parse.operations import FIRST, Operations

Axis = int | tuple[int, ...] | None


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
        if is_nested and isinstance(value, np.ndarray) and not value.ndim:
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


def _is_matrix(value: Any) -> bool:
    """For these older classes, * is the matrix product."""
    return isinstance(value, np.matrix | sparse.spmatrix)


def _negated(value: Scalar) -> Scalar:
    return algebra.negated(value, Budget())


def _times(*factors: Scalar) -> Scalar:
    return algebra.product(list(factors), Budget())


@dataclass(frozen=True, eq=False, repr=False)
class Relation:
    """left <=, >= or == right, entry by entry."""

    space: Space
    left: Entries
    symbol: str
    right: Entries

    def __repr__(self) -> str:
        return f"<Relation {self.symbol} of shape {self.left.shape}>"

    def __bool__(self) -> NoReturn:
        raise ModelError(
            "a comparison of expressions has no truth value; write 0 <= x <= 1 as model.add(0 <= x) and "
            "model.add(x <= 1), max(x, y) as polyrelax.maximum(x, y), A.dot(x) as A @ x, "
            "and np.array([x, y]) as np.stack([x, y])"
        )

    def __and__(self, other: Any) -> NoReturn:
        raise ModelError("for several comparisons, pass a list to model.add")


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
            "an expression is no number; for its value use result.value, and for a root polyrelax.sqrt"
        )

    def _reduced(
        self, rule: Callable[[list[Scalar]], Scalar], axis: Axis, keepdims: bool = False
    ) -> Expression:
        try:
            axes = normalize_axis_tuple(tuple(range(self.ndim)) if axis is None else axis, self.ndim)
        except ValueError:
            raise ModelError(f"the shape {self.shape} has no axis {axis}") from None
        rest = [k for k in range(self.ndim) if k not in axes]
        shape, length = tuple(self.shape[k] for k in rest), math.prod(self.shape[k] for k in axes)
        lines = self.entries.transpose((*rest, *axes)).reshape(math.prod(shape), length)
        entries = packed((rule(list(line)) for line in lines), shape)
        return Expression(self.space, np.expand_dims(entries, axes) if keepdims else entries)

    def sum(self, axis: Axis = None, keepdims: bool = False) -> Expression:
        return self._reduced(partial(algebra.total, budget=Budget()), axis, keepdims)

    def prod(self, axis: Axis = None, keepdims: bool = False) -> Expression:
        return self._reduced(partial(algebra.product, budget=Budget()), axis, keepdims)

    def mean(self, axis: Axis = None, keepdims: bool = False) -> Expression:
        return (total := self.sum(axis, keepdims)) / (self.size // max(total.size, 1))

    def max(self, axis: Axis = None, keepdims: bool = False) -> Expression:
        return self._reduced(partial(self.space.operations.extreme, "max"), axis, keepdims)

    def min(self, axis: Axis = None, keepdims: bool = False) -> Expression:
        return self._reduced(partial(self.space.operations.extreme, "min"), axis, keepdims)

    def cumsum(self, axis: int | None = None) -> Expression:
        entries = self.entries.ravel() if axis is None else self.entries
        return Expression(self.space, np.frompyfunc(added, 2, 1).accumulate(entries, axis or 0))

    def trace(self) -> Expression:
        return self.diagonal().sum()

    def diagonal(self) -> Expression:
        return Expression(self.space, self.entries.diagonal())

    def transpose(self, *axes: Any) -> Expression:
        return Expression(self.space, self.entries.transpose(*axes))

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
        if self.ndim and _is_matrix(other):
            return self.__matmul__(other)
        return self**2 if other is self else _mapped(_times, self.space, self, other)

    def __rmul__(self, other: Any) -> Expression:
        return self.__rmatmul__(other) if self.ndim and _is_matrix(other) else self * other

    def __xor__(self, other: Any) -> NoReturn:
        raise ModelError("in Python, a power is written with **")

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
        """Its entries as expressions. A sparse matrix leaves a product to us only for an opaque object."""
        if sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse"):
            return np.fromiter([self], object).reshape(())
        return np.fromiter((Expression(self.space, entry) for entry in self.entries.flat), object).reshape(
            self.shape
        )

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if function.__name__ in _UFUNCS and (method != "__call__" or options):
            raise ModelError(
                "an array cannot take an expression in place; write a = a + x in place of a += x"
            )
        if function.__name__ not in _UFUNCS:
            raise ModelError(f"numpy.{function.__name__} is not supported on variables")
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
    if len(values) > 1 and any(map(np.ndim, values)):
        raise ModelError("norm takes one array, or several single values; for an order, use np.linalg.norm")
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


def _norm_of_order(value: Expression, ord: float | str | None = None, axis: int | None = None) -> Any:
    if ord not in (None, "fro") and (ord not in (1, 2, math.inf) or (axis is None and value.ndim > 1)):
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
    **{
        name: getattr(Expression, name)
        for name in ("sum", "prod", "mean", "max", "min", "dot", "trace", "cumsum")
    },
    "amax": Expression.max,
    "amin": Expression.min,
    "inner": lambda first, second: first @ Expression(first.space, first.space.entries(second)).T,
    "append": lambda first, second: np.concatenate(
        [first.ravel(), Expression(first.space, first.space.entries(second)).ravel()]
    ),
    "clip": lambda value, least, most: minimum(maximum(value, least), most),
    "norm": _norm_of_order,
    "outer": lambda first, second: (
        first.reshape(-1, 1) * Expression(first.space, first.space.entries(second)).ravel()
    ),
    "diff": lambda value, axis=-1: np.delete(value, 0, axis) - np.delete(value, -1, axis),
}
_REARRANGING = {"concatenate", "stack", "hstack", "vstack", "column_stack", "reshape", "ravel", "transpose"}
_REARRANGING |= {
    "delete",
    "diag",
    "diagonal",
    "roll",
    "flip",
    "tile",
    "repeat",
    "squeeze",
    "take",
    "triu",
    "tril",
}
