"""What the expressions of one model share, and how any value of Python or NumPy becomes their entries."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from polyrelax.api.modelling import scalars
from polyrelax.api.modelling.constants import exact_array, exact_constant, is_sparse
from polyrelax.api.modelling.entries import (
    Entries,
    packed,
)
from polyrelax.model.errors import ModelError
from polyrelax.model.precision import reading
from polyrelax.model.problem import Variable
from polyrelax.parse.budget import Budget
from polyrelax.parse.operations import Operations

Axis = int | tuple[int, ...] | None
_Made = TypeVar("_Made")


class Space:
    """What the expressions of one model share."""

    def __init__(self) -> None:
        self.variables: list[Variable] = []
        self.operations = Operations(Budget())
        self.roots = scalars.Roots(self.operations)
        self.has_lost_digits = False

    def computed(self, work: Callable[..., _Made], *arguments: Any) -> _Made:
        """All arithmetic runs in here, so that the model knows if a fraction grew too long to keep."""
        with reading() as state:
            try:
                made = work(*arguments)
            except OverflowError:
                raise ModelError("a number in this expression is too large; rescale the model") from None
        self.has_lost_digits |= state.has_lost_digits
        return made

    def operand(self, value: Any) -> Any:
        """Entries, or a dense or sparse array of NumPy's numbers, which a matrix product converts faster."""
        if isinstance(value, Array):
            if value.space is not self:
                raise ModelError("these expressions belong to different models")
            return value.entries
        if type(value) in (int, float):
            return packed([exact_constant(value)], ())
        if isinstance(value, list | tuple):
            return self._nested(value)
        if is_sparse(value):
            return value
        if np.ma.is_masked(value):
            raise ModelError("this array has masked entries; fill them first")
        if (array := np.asarray(value)).dtype.kind in "biufc":
            return array
        if array.dtype == object and (array.ndim or isinstance(value, np.ndarray)):
            return self.operand(array.tolist()) if array.size else array
        return packed([self.computed(exact_constant, value)], ())

    def _nested(self, items: list[Any] | tuple[Any, ...]) -> Any:
        """NumPy would bring mixed kinds of numbers to one, and so change them."""
        if all(isinstance(item, float) or (type(item) is int and abs(item) <= 2**53) for item in items):
            return np.array(items, float)
        parts = [self.operand(item.toarray() if is_sparse(item) else item) for item in items]
        if len({part.shape for part in parts}) > 1:
            raise ModelError("this is no array: its rows differ in length")
        if len({part.dtype for part in parts}) > 1:
            parts = [part if part.dtype == object else exact_array(part) for part in parts]
        return np.stack(parts)

    def entries(self, value: Any) -> Entries:
        operand = self.operand(value)
        if operand.dtype == object:
            return np.asarray(operand)
        return exact_array(operand.toarray() if is_sparse(operand) else operand)


class Array:
    """Entries in a space. `Expression` adds the arithmetic."""

    def __init__(self, space: Space, entries: Any) -> None:
        self.space = space
        self.entries: Entries = entries if isinstance(entries, np.ndarray) else packed([entries], ())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def axes(self, axis: Axis) -> tuple[int, ...]:
        try:
            return tuple(range(self.ndim)) if axis is None else normalize_axis_tuple(axis, self.ndim)
        except (TypeError, ValueError):
            raise ModelError(f"the shape {self.shape} has no axis {axis}") from None


def space_of(*values: Any) -> Space | None:
    """That of the first expression among the values, however deep in lists."""
    for value in values:
        if isinstance(value, Array):
            return value.space
        is_nested = isinstance(value, list | tuple) or (
            isinstance(value, np.ndarray) and value.dtype == object
        )
        if is_nested and (space := space_of(*(value.flat if isinstance(value, np.ndarray) else value))):
            return space
    return None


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
