"""Which of NumPy's functions apply to expressions, and with which arguments. Any other is refused."""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from polyrelax.api.modelling import functions, tensors
from polyrelax.api.modelling.expressions import Expression, as_expression, matmul
from polyrelax.api.modelling.space import Space, space_of
from polyrelax.model.errors import ModelError, PolyrelaxError

Function = Callable[..., Any]

UFUNCS: dict[np.ufunc, Function] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.absolute: abs,
    np.conjugate: Expression.conjugate,
    np.fabs: functions.real_norm,
    np.hypot: functions.real_norm,
    np.less_equal: operator.le,
    np.greater_equal: operator.ge,
    np.equal: operator.eq,
    np.sqrt: functions.sqrt,
    np.maximum: functions.maximum,
    np.minimum: functions.minimum,
    np.square: lambda value: value**2,
    np.reciprocal: lambda value: 1 / value,
}
_STRICT = np.less, np.greater, np.not_equal


def _vector_outer(x1: Expression, x2: Any) -> Expression:
    if x1.ndim != 1 or as_expression(x1.space, x2).ndim != 1:
        raise ModelError("numpy.linalg.outer takes two vectors")
    return tensors.outer(x1, x2)


# Each takes its first argument as an expression, and those of NumPy's other parameters that it honours.
COMPUTING: dict[Function, Function] = {
    np.sum: functions.total,
    np.prod: functions.product,
    np.mean: functions.mean,
    np.max: functions.largest,
    np.amax: functions.largest,
    np.min: functions.least,
    np.amin: functions.least,
    np.cumsum: functions.cumsum,
    np.cumprod: functions.cumprod,
    np.trace: functions.trace,
    np.clip: functions.clip,
    np.diff: functions.diff,
    np.real: lambda val: val.real,
    np.imag: lambda val: val.imag,
    np.dot: tensors.dot,
    np.vdot: tensors.vdot,
    np.inner: tensors.inner,
    np.outer: tensors.outer,
    np.tensordot: tensors.tensordot,
    np.kron: tensors.kron,
    np.cross: tensors.cross,
    np.linalg.norm: functions.norm_of_order,
    np.linalg.trace: lambda x, offset=0: functions.trace(x, offset, -2, -1),
    np.linalg.outer: _vector_outer,
    np.linalg.cross: lambda x1, x2, axis=-1: tensors.cross(x1, x2, axis=axis),
}
# These only move entries, so NumPy does the work. Their first argument holds the entries.
_JOINING: set[Function] = {np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack}
_MEASURING: set[Function] = {np.shape, np.ndim, np.size}
MOVING: set[Function] = {
    *_JOINING,
    *_MEASURING,
    *(np.block, np.append, np.delete, np.take, np.tile, np.repeat, np.roll, np.flip),
    *(np.reshape, np.ravel, np.transpose, np.swapaxes, np.moveaxis, np.squeeze, np.expand_dims),
    *(np.broadcast_to, np.diag, np.diagonal, np.linalg.diagonal, np.triu, np.tril),
}
_NOT_FOR_ENTRIES = {"out", "dtype", "casting", "subok"}
# Before NumPy 2.4, its functions in C do not tell their parameters.
_PARAMETERS: dict[Function, Function] = {
    np.concatenate: lambda arrays, /, axis=0, out=None, *, dtype=None, casting="same_kind": None,
    np.dot: lambda a, b, out=None: None,
    np.vdot: lambda a, b, /: None,
    np.inner: lambda a, b, /: None,
}


@cache
def _signature(function: Function) -> inspect.Signature:
    return inspect.signature(_PARAMETERS.get(function, function))


def _name(function: Function) -> str:
    return f"{getattr(function, '__module__', 'numpy')}.{function.__name__}"


def _refusal(function: Function, parameter: str) -> ModelError:
    return ModelError(f"{_name(function)} does not support the argument {parameter} on variables")


def call_ufunc(
    space: Space, function: np.ufunc, method: str, inputs: Sequence[Any], options: Mapping[str, Any]
) -> Any:
    if method != "__call__" or not (function in UFUNCS or function in (np.matmul, *_STRICT)):
        suffix = "" if method == "__call__" else f".{method}"
        raise ModelError(f"numpy.{function.__name__}{suffix} is not supported on variables")
    if "out" in options:
        raise ModelError("an array cannot take an expression in place; write a = a + x in place of a += x")
    for parameter in options:
        raise _refusal(function, parameter)
    if function is np.matmul:
        return matmul(space, *inputs)
    return UFUNCS.get(function, operator.lt)(*(as_expression(space, value) for value in inputs))


def _blocks(space: Space, value: Any) -> Any:
    if isinstance(value, tuple):
        raise ModelError("numpy.block arranges its blocks in lists, not in tuples")
    return [_blocks(space, item) for item in value] if isinstance(value, list) else space.entries(value)


def _moved(space: Space, function: Function, first: Any, options: dict[str, Any]) -> Any:
    for parameter, value in options.items():
        if function is np.append and parameter == "values":
            options[parameter] = space.entries(value)
        elif space_of(value):
            raise ModelError(f"the argument {parameter} of {_name(function)} cannot hold variables")
        elif parameter in _NOT_FOR_ENTRIES:
            raise _refusal(function, parameter)
        elif parameter == "order" and value not in ("C", "F", "c", "f", None):
            # The other orders follow the layout in memory.
            raise _refusal(function, f"order={value!r}")
    if function in _JOINING:
        entries: Any = list(map(space.entries, first))
    else:
        entries = _blocks(space, first) if function is np.block else space.entries(first)
    result = function(entries, **options)
    return result if function in _MEASURING else Expression(space, result)


def _called(space: Space, function: Function, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
    if function is np.einsum:
        # The order of contraction does not change the value.
        for parameter, value in options.items():
            if parameter != "optimize" and value is not None:
                raise _refusal(function, parameter)
        return tensors.einsum(space, arguments)
    signature = _signature(function)
    (_, first), *rest = signature.bind(*arguments, **options).arguments.items()
    given = {name: value for name, value in rest if value is not signature.parameters[name].default}
    # Gathered keywords are judged like the others.
    given |= given.pop("kwargs", {})
    if function in MOVING:
        return _moved(space, function, first, given)
    for parameter in given:
        if parameter not in _signature(COMPUTING[function]).parameters:
            raise _refusal(function, parameter)
    return COMPUTING[function](as_expression(space, first), **given)


def call_function(
    space: Space, function: Function, arguments: Sequence[Any], options: Mapping[str, Any]
) -> Any:
    if not (function in COMPUTING or function in MOVING or function is np.einsum):
        raise ModelError(f"{_name(function)} is not supported on variables")
    try:
        return _called(space, function, arguments, options)
    except PolyrelaxError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        raise ModelError(f"the arguments do not fit {_name(function)}: {error}") from None
