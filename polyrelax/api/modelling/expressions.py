"""Arrays of expressions in the variables of a `Model`, which behave as NumPy's arrays do."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import accumulate, chain
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from polyrelax.api.modelling import scalars
from polyrelax.api.modelling.entries import (
    MANY_PAIRS,
    Entries,
    bilinear_form,
    broadcast,
    combinations,
    has_single_terms,
    inner,
    is_complex,
    mapped,
    matrix_product,
    packed,
    pair_count,
    weights_of,
)
from polyrelax.api.modelling.evaluation import Point
from polyrelax.api.modelling.scalars import Entry
from polyrelax.api.modelling.scaled import Table
from polyrelax.api.modelling.space import Array, Axis, Relation, Space
from polyrelax.model.caching import cached_property
from polyrelax.model.errors import ModelError


def as_expression(space: Space, value: Any) -> Expression:
    is_own = isinstance(value, Expression) and value.space is space
    return value if is_own else Expression(space, space.entries(value))


def entrywise(space: Space, rule: Callable[..., Entry], *values: Any) -> Expression:
    return Expression(space, space.computed(mapped, rule, *map(space.entries, values)))


def matmul(space: Space, left: Any, right: Any) -> Expression:
    for image, other in ((left, right), (right, left)):
        if isinstance(image, _Image) and image.space is space and not isinstance(other, _Image):
            vector = space.operand(other)
            if vector.shape == image.shape and vector.dtype == object and has_single_terms(vector):
                return Expression(space, space.computed(bilinear_form, vector, *image.factors))
    first, second = space.operand(left), space.operand(right)
    if first.dtype != object and second.dtype != object:
        second = space.entries(second)
    for matrix, vector in ((first, second), (second.T, first)):
        is_large = matrix.ndim == 2 and matrix.size >= MANY_PAIRS and matrix.dtype.kind in "biuf"
        if is_large and vector.shape == matrix.shape[1:] and has_single_terms(vector):
            return _Image(space, weights_of(matrix), vector)
    return Expression(space, space.computed(matrix_product, first, second))


def _is_matrix(value: Any) -> bool:
    """For these older classes, * is the matrix product."""
    return isinstance(value, np.matrix | sparse.spmatrix)


def _method(function: Callable[..., Any]) -> Callable[..., Expression]:
    """The method that takes the arguments of a NumPy function."""

    def method(self: Expression, /, *arguments: Any, **options: Any) -> Expression:
        result: Expression = self.__array_function__(function, (), (self, *arguments), options)
        return result

    return method


def _reduction(function: Callable[..., Any]) -> Callable[..., Expression]:
    """Also takes keepdims right after the axis, where NumPy takes no truth value."""
    plain = _method(function)

    def method(self: Expression, /, *arguments: Any, **options: Any) -> Expression:
        if len(arguments) == 2 and isinstance(arguments[1], int | np.bool_):
            return plain(self, arguments[0], keepdims=arguments[1], **options)
        return plain(self, *arguments, **options)

    return method


class Expression(Array):
    """`Model.var` makes one. Treat it as immutable."""

    __hash__ = None  # type: ignore[assignment]
    # So that pandas leaves an operation with a Series to us.
    __pandas_priority__ = 5000

    @property
    def T(self) -> Expression:
        return Expression(self.space, self.entries.T)

    @property
    def real(self) -> Expression:
        return entrywise(self.space, scalars.real_part, self)

    @property
    def imag(self) -> Expression:
        return entrywise(self.space, scalars.imaginary_part, self)

    def conjugate(self) -> Expression:
        return entrywise(self.space, scalars.conjugate, self)

    conj = conjugate
    sum, prod, mean = _reduction(np.sum), _reduction(np.prod), _reduction(np.mean)
    max, min = _reduction(np.max), _reduction(np.min)
    cumsum, cumprod, clip = _method(np.cumsum), _method(np.cumprod), _method(np.clip)
    trace, diagonal, swapaxes = _method(np.trace), _method(np.diagonal), _method(np.swapaxes)
    squeeze, repeat, take = _method(np.squeeze), _method(np.repeat), _method(np.take)
    ravel = flatten = _method(np.ravel)

    def dot(self, *arguments: Any, **options: Any) -> Expression:
        """Its second factor may be named `other`, or `b` as in NumPy."""
        named = {"b" if name == "other" else name: value for name, value in options.items()}
        return _method(np.dot)(self, *arguments, **named)

    def reshape(self, *shape: Any, **options: Any) -> Expression:
        return _method(np.reshape)(self, shape[0] if len(shape) == 1 else shape, **options)

    def transpose(self, *axes: Any) -> Expression:
        return _method(np.transpose)(self, axes[0] if len(axes) == 1 else axes or None)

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

    def _by_lines(
        self, rule: Callable[..., Entry], axis: Axis, keepdims: bool, *arrays: Entries
    ) -> Expression:
        axes = self.axes(axis)
        rest = [k for k in range(self.ndim) if k not in axes]
        shape, length = tuple(self.shape[k] for k in rest), math.prod(self.shape[k] for k in axes)
        lines = (array.transpose((*rest, *axes)).reshape(math.prod(shape), length) for array in arrays)
        entries = self.space.computed(packed, map(rule, *lines), shape)
        return Expression(self.space, np.expand_dims(entries, axes) if keepdims else entries)

    def reduced(self, rule: Callable[[list[Entry]], Entry], axis: Axis, keepdims: bool = False) -> Expression:
        """With one entry for each line of entries along the axes."""
        return self._by_lines(lambda line: rule(line.tolist()), axis, keepdims, self.entries)

    def summed(self, axis: Axis, keepdims: bool = False) -> Expression:
        return self.reduced(scalars.total, axis, keepdims)

    def accumulated(self, rule: Callable[[Entry, Entry], Entry], axis: int | None) -> Expression:
        if axis is None:
            return self.ravel().accumulated(rule, 0)
        moved = np.moveaxis(self.entries, self.axes((axis,)), -1)
        results = chain.from_iterable(accumulate(moved[at], rule) for at in np.ndindex(moved.shape[:-1]))
        return Expression(
            self.space, np.moveaxis(self.space.computed(packed, results, moved.shape), -1, axis)
        )

    def __add__(self, other: Any) -> Expression:
        return entrywise(self.space, scalars.added, self, other)

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return entrywise(self.space, scalars.negated, self)

    def __pos__(self) -> Expression:
        return self

    def __sub__(self, other: Any) -> Expression:
        return self + entrywise(self.space, scalars.negated, other)

    def __rsub__(self, other: Any) -> Expression:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Expression:
        if self.ndim and _is_matrix(other):
            return self.__matmul__(other)
        if isinstance(other, Expression):
            left, right = broadcast(self.entries, self.space.entries(other))
            is_real_array = left.size > 1 and not (is_complex(left) or is_complex(right))
            if is_real_array and pair_count(left, right) >= MANY_PAIRS + 2 * left.size:
                return _Products(self.space, left, right)
        return entrywise(self.space, scalars.times, self, other)

    def __rmul__(self, other: Any) -> Expression:
        return self.__rmatmul__(other) if self.ndim and _is_matrix(other) else self * other

    def __xor__(self, other: Any) -> NoReturn:
        raise ModelError("in Python, a power is written with **")

    def __truediv__(self, other: Any) -> Expression:
        return entrywise(self.space, self.space.roots.quotient, self, other)

    def __rtruediv__(self, other: Any) -> Expression:
        return entrywise(self.space, self.space.roots.quotient, other, self)

    def __pow__(self, other: Any) -> Expression:
        is_square = isinstance(other, int | float) and other == 2
        if is_square and any(isinstance(entry, dict) and len(entry) > 1 for entry in self.entries.flat):
            return self * self
        return entrywise(self.space, self.space.roots.power, self, other)

    def __rpow__(self, other: Any) -> Expression:
        return entrywise(self.space, self.space.roots.power, other, self)

    def __abs__(self) -> Expression:
        return entrywise(self.space, lambda entry: self.space.roots.norm([entry]), self)

    def __matmul__(self, other: Any) -> Expression:
        return matmul(self.space, self, other)

    def __rmatmul__(self, other: Any) -> Expression:
        return matmul(self.space, other, self)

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
        if is_complex(self.entries):
            raise ModelError(
                "NumPy takes a plain array of expressions for real, so it cannot hold complex ones; "
                "write np.stack([z, w]) for a list, and A @ z for A.dot(z)"
            )
        return np.fromiter(map(partial(Expression, self.space), self.entries.flat), object).reshape(
            self.shape
        )

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        from polyrelax.api.modelling.dispatch import call_ufunc

        return call_ufunc(self.space, function, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        from polyrelax.api.modelling.dispatch import call_function

        return call_function(self.space, function, arguments, options)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """At the values of the variables by name. Where it is not defined, it is NaN."""
        point = Point([v.name for v in self.space.variables], self.space.operations.made, values)
        array = np.array([point.value(entry) for entry in self.entries.flat]).reshape(self.shape)
        return array if self.ndim else array.item()


class _Image(Expression):
    """A large matrix times single terms, expanded when it is needed, which in x @ Q @ x it never is."""

    def __init__(self, space: Space, weights: Table, vector: Entries) -> None:
        self.space, self.factors = space, (weights, vector)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.factors[0].starts) - 1,)

    @cached_property
    def entries(self) -> Entries:  # type: ignore[override]
        return packed(self.space.computed(combinations, *self.factors), self.shape)


class _Products(Expression):
    """Products of long sums, expanded when they are needed: their sum is far cheaper than they are."""

    def __init__(self, space: Space, left: Entries, right: Entries) -> None:
        self.space, self._factors = space, (left, right)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._factors[0].shape

    @cached_property
    def entries(self) -> Entries:  # type: ignore[override]
        return self.space.computed(mapped, scalars.times, *self._factors)

    def summed(self, axis: Axis, keepdims: bool = False) -> Expression:
        return self._by_lines(inner, axis, keepdims, *self._factors)
