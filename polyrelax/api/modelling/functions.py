"""Roots, norms, extremes and reductions of expressions. Parameters have the names that NumPy gives them."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from polyrelax.api.modelling import scalars
from polyrelax.api.modelling.expressions import Expression, as_expression, entrywise
from polyrelax.api.modelling.space import Axis, space_of
from polyrelax.model.errors import ModelError


def sqrt(value: Any) -> Any:
    """The square root of each entry, which must then be 0 or more."""
    return as_expression(space, value) ** Fraction(1, 2) if (space := space_of(value)) else np.sqrt(value)


def norm(*values: Any, axis: int | None = None) -> Any:
    """The Euclidean norm of all entries, or along an axis."""
    space = space_of(*values)
    if len(values) > 1 and any(np.ndim(space.entries(value) if space else value) for value in values):
        raise ModelError("norm takes one array, or several single values; for an order, use np.linalg.norm")
    value = values[0] if len(values) == 1 else values
    return (
        as_expression(space, value).reduced(space.roots.norm, axis)
        if space
        else np.linalg.norm(value, axis=axis)
    )


def _extreme(name: str, values: Sequence[Any]) -> Any:
    if (space := space_of(*values)) is None:
        return getattr(np, name)(np.broadcast_arrays(*values), axis=0)
    return entrywise(space, lambda *entries: space.roots.extreme(name, entries), *values)


def maximum(first: Any, second: Any, *others: Any) -> Any:
    """Entry by entry. The largest entry of one array is `x.max()`."""
    return _extreme("max", (first, second, *others))


def minimum(first: Any, second: Any, *others: Any) -> Any:
    """Entry by entry. The least entry of one array is `x.min()`."""
    return _extreme("min", (first, second, *others))


def real_norm(*values: Any) -> Expression:
    """np.fabs and np.hypot, which take no complex numbers."""
    space, real = values[0].space, partial(scalars.require_real, what="the argument of fabs or hypot")
    result: Expression = entrywise(
        space, lambda *entries: space.roots.norm(list(map(real, entries))), *values
    )
    return result


def total(a: Expression, axis: Axis = None, keepdims: bool = False) -> Expression:
    return a.summed(axis, keepdims)


def product(a: Expression, axis: Axis = None, keepdims: bool = False) -> Expression:
    return a.reduced(scalars.product, axis, keepdims)


def mean(a: Expression, axis: Axis = None, keepdims: bool = False) -> Expression:
    return a.summed(axis, keepdims) / math.prod(a.shape[k] for k in a.axes(axis))


def largest(a: Expression, axis: Axis = None, keepdims: bool = False) -> Expression:
    return a.reduced(partial(a.space.roots.extreme, "max"), axis, keepdims)


def least(a: Expression, axis: Axis = None, keepdims: bool = False) -> Expression:
    return a.reduced(partial(a.space.roots.extreme, "min"), axis, keepdims)


def cumsum(a: Expression, axis: int | None = None) -> Expression:
    return a.accumulated(scalars.added, axis)


def cumprod(a: Expression, axis: int | None = None) -> Expression:
    return a.accumulated(scalars.times, axis)


def trace(a: Expression, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
    return a.diagonal(offset, axis1, axis2).summed(-1)


def clip(a: Expression, a_min: Any = None, a_max: Any = None, min: Any = None, max: Any = None) -> Any:
    if (a_min is not None or a_max is not None) and (min is not None or max is not None):
        raise ModelError("clip takes a_min and a_max, or min and max, but not both")
    for extreme, limit in ((maximum, a_min), (maximum, min), (minimum, a_max), (minimum, max)):
        a = a if limit is None else extreme(a, limit)
    return a


def diff(a: Expression, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Expression:
    if operator.index(n) < 0:
        raise ModelError(f"the order of a difference must be 0 or more, not {n}")
    if n == 0:
        return a
    (axis,) = a.axes((axis,))
    edge = (*a.shape[:axis], 1, *a.shape[axis + 1 :])
    parts = [a.space.entries(part) for part in (prepend, a, append) if part is not None]
    a = Expression(a.space, np.concatenate([p if p.ndim else np.broadcast_to(p, edge) for p in parts], axis))
    before = (slice(None),) * axis
    for _ in range(min(n, a.shape[axis])):
        a = a[*before, 1:] - a[*before, :-1]
    return a


def norm_of_order(x: Expression, ord: Any = None, axis: Axis = None, keepdims: bool = False) -> Expression:
    axes = x.axes(axis)
    if len(axes) not in (1, 2) and not (ord is None and axis is None):
        raise ModelError(
            f"a norm of an order, or along axes, is one of vectors or matrices, not of {x.shape}"
        )
    if ord is None or ord in ((2,) if len(axes) == 1 else ("fro", "f")):
        return x.reduced(x.space.roots.norm, axes, keepdims)
    is_infinite = ord in (math.inf, -math.inf)
    if len(axes) == 1 and is_infinite:
        return (largest if ord > 0 else least)(abs(x), axes, keepdims)
    if len(axes) == 1 and isinstance(ord, Real) and float(ord) > 0:
        return (abs(x) ** ord).summed(axes, keepdims) ** (1 / as_expression(x.space, ord))
    if len(axes) == 2 and (is_infinite or ord in (1, -1)):
        return (largest if ord > 0 else least)(abs(x).summed(axes[is_infinite], True), axes, keepdims)
    raise ModelError(
        f"there is no norm of the order {ord!r} here: that of a vector is above 0 or -inf, "
        "and that of a matrix is 'fro', 1, -1, inf or -inf"
    )
