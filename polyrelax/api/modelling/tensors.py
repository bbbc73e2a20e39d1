"""NumPy's products of arrays. Parameters have the names that it gives them."""

from __future__ import annotations

import math
import string
from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from polyrelax.api.modelling.constants import is_sparse
from polyrelax.api.modelling.entries import Entries
from polyrelax.api.modelling.expressions import Expression, as_expression, matmul
from polyrelax.api.modelling.space import Space
from polyrelax.model.errors import ModelError

# In the order of the numbers that einsum takes in their place.
_LETTERS = string.ascii_uppercase + string.ascii_lowercase


def tensordot(a: Expression, b: Any, axes: Any = 2) -> Expression:
    other = as_expression(a.space, b)
    ours, theirs = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    ours, theirs = normalize_axis_tuple(ours, a.ndim), normalize_axis_tuple(theirs, other.ndim)
    if (shared := [a.shape[k] for k in ours]) != [other.shape[k] for k in theirs]:
        raise ModelError(f"the shapes {a.shape} and {other.shape} do not fit a product along these axes")
    left = np.moveaxis(a.entries, ours, range(-len(ours), 0))
    right = np.moveaxis(other.entries, theirs, range(len(theirs)))
    rows, columns, length = left.shape[: a.ndim - len(ours)], right.shape[len(theirs) :], math.prod(shared)
    matrices = left.reshape(math.prod(rows), length), right.reshape(length, math.prod(columns))
    product = Expression(a.space, matrices[0]) @ Expression(a.space, matrices[1])
    return Expression(a.space, product.entries.reshape(rows + columns))


def dot(a: Expression, b: Any) -> Expression:
    if is_sparse(b):
        return matmul(a.space, a, b)
    other = as_expression(a.space, b)
    return tensordot(a, other, (-1, -min(2, other.ndim))) if a.ndim and other.ndim else a * other


def inner(a: Expression, b: Any) -> Expression:
    other = as_expression(a.space, b)
    return tensordot(a, other, (-1, -1)) if a.ndim and other.ndim else a * other


def vdot(a: Expression, b: Any) -> Expression:
    return a.conjugate().ravel() @ as_expression(a.space, b).ravel()


def outer(a: Expression, b: Any) -> Expression:
    return a.ravel()[:, None] * as_expression(a.space, b).ravel()


def kron(a: Expression, b: Any) -> Expression:
    other = as_expression(a.space, b)
    count = max(a.ndim, other.ndim)
    ours, theirs = ((1,) * (count - side.ndim) + side.shape for side in (a, other))
    left = a.reshape([size for own in ours for size in (own, 1)])
    right = other.reshape([size for own in theirs for size in (1, own)])
    return (left * right).reshape([m * n for m, n in zip(ours, theirs, strict=True)])


def cross(
    a: Expression, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: int | None = None
) -> Expression:
    if axis is not None:
        axisa = axisb = axisc = axis
    sides = np.moveaxis(a.entries, axisa, -1), np.moveaxis(a.space.entries(b), axisb, -1)
    if any(side.shape[-1] != 3 for side in sides):
        raise ModelError(
            "a cross product takes vectors of 3 entries; in the plane, it is a[0]*b[1] - a[1]*b[0]"
        )
    u, v = (Expression(a.space, side) for side in sides)
    after, before = [1, 2, 0], [2, 0, 1]
    product = u[..., after] * v[..., before] - u[..., before] * v[..., after]
    return Expression(a.space, np.moveaxis(product.entries, -1, axisc))


class _Tensor(NamedTuple):
    """Entries with a label for each axis. The axes of an ellipsis are numbered from their end."""

    entries: Entries
    labels: list[str]

    def arranged(self, *groups: list[str]) -> Entries:
        """With one axis for each group of labels."""
        axes = [list(map(self.labels.index, group)) for group in groups]
        shape = [math.prod(self.entries.shape[k] for k in group) for group in axes]
        return self.entries.transpose([k for group in axes for k in group]).reshape(shape)

    def within(self, space: Space, needed: set[str]) -> _Tensor:
        """Summed over every other label."""
        if not (axes := tuple(k for k, label in enumerate(self.labels) if label not in needed)):
            return self
        kept = [label for label in self.labels if label in needed]
        return _Tensor(Expression(space, self.entries).summed(axes).entries, kept)


def _labels(subscripts: str, count: int) -> list[str]:
    head, dots, tail = subscripts.partition("...")
    return [*head, *map(str, range(len(head) + len(tail) - count, 0) if dots else ()), *tail]


def _subscripts(operands: Sequence[Any]) -> tuple[str, Sequence[Any]]:
    """Also of the form in which a list of axes follows each array."""
    if isinstance(operands[0], str):
        return operands[0].replace(" ", ""), operands[1:]

    def text(axes: Sequence[Any]) -> str:
        if any(axis is not ... and not 0 <= axis < len(_LETTERS) for axis in axes):
            raise ModelError(f"einsum numbers axes from 0 to {len(_LETTERS) - 1}")
        return "".join("..." if axis is ... else _LETTERS[axis] for axis in axes)

    output = f"->{text(operands[-1])}" if len(operands) % 2 else ""
    return ",".join(map(text, operands[1::2])) + output, operands[:-1:2]


def _labelled(arrays: list[Entries], inputs: list[str]) -> tuple[list[_Tensor], dict[str, int]]:
    """Each array with every label once and at its full size, and those sizes."""
    given = [_Tensor(array, _labels(text, array.ndim)) for array, text in zip(arrays, inputs, strict=True)]
    sizes: dict[str, int] = {}
    tensors = []
    for entries, labels in given:
        own = dict(zip(labels, entries.shape, strict=True))
        for label, size in zip(labels, entries.shape, strict=True):
            if size != own[label] or (size != 1 and sizes.get(label, 1) not in (1, size)):
                shapes = " and ".join(str(array.shape) for array in arrays)
                raise ModelError(f"the shapes {shapes} do not fit the subscripts {','.join(inputs)}")
            sizes[label] = sizes.get(label, 1) if size == 1 else size
    for entries, labels in given:
        distinct = list(dict.fromkeys(labels))
        grid = np.indices([sizes[label] for label in distinct], sparse=True)
        spread = np.broadcast_to(entries, [sizes[label] for label in labels])
        diagonal = spread[tuple(grid[distinct.index(label)] for label in labels)] if labels else entries
        tensors.append(_Tensor(diagonal, distinct))
    return tensors, sizes


def _contracted(
    space: Space, left: _Tensor, right: _Tensor, needed: set[str], sizes: dict[str, int]
) -> _Tensor:
    left, right = left.within(space, {*needed, *right.labels}), right.within(space, {*needed, *left.labels})
    shared = [label for label in left.labels if label in right.labels]
    stack, summed = [s for s in shared if s in needed], [s for s in shared if s not in needed]
    rows, columns = ([label for label in side.labels if label not in shared] for side in (left, right))
    first = Expression(space, left.arranged(stack, rows, summed))
    second = Expression(space, right.arranged(stack, summed, columns))
    labels = stack + rows + columns
    product = first @ second if summed else first * second
    return _Tensor(product.entries.reshape([sizes[label] for label in labels]), labels)


def einsum(space: Space, operands: Sequence[Any]) -> Expression:
    """Contracts two arrays at a time: always those that leave the smallest one."""
    subscripts, values = _subscripts(operands)
    arrays = list(map(space.entries, values))
    # NumPy judges the subscripts, on arrays of one entry.
    np.einsum(subscripts, *(np.zeros((1,) * array.ndim) for array in arrays))
    inputs, arrow, output = subscripts.partition("->")
    tensors, sizes = _labelled(arrays, inputs.split(","))
    if not arrow:
        output = "..." + "".join(
            sorted(s for s, count in Counter(inputs).items() if count == 1 and s in _LETTERS)
        )
    result = _labels(output, len(output.replace("...", "")) + sum(label not in _LETTERS for label in sizes))

    def needed_after(pair: tuple[int, ...]) -> set[str]:
        others = {label for k, tensor in enumerate(tensors) if k not in pair for label in tensor.labels}
        return {label for k in pair for label in tensors[k].labels if label in others or label in result}

    while len(tensors) > 1:
        pairs = combinations(range(len(tensors)), 2)
        i, j = min(pairs, key=lambda pair: math.prod(sizes[label] for label in needed_after(pair)))
        tensors[i] = _contracted(space, tensors[i], tensors[j], needed_after((i, j)), sizes)
        del tensors[j]
    return Expression(space, tensors[0].within(space, set(result)).arranged(*([label] for label in result)))
