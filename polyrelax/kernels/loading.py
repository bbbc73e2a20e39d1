"""Marks kernels, and switches from their Python form to the compiled one. That takes LLVM, but not Numba."""

from __future__ import annotations

import ctypes
import inspect
import math
import time
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

import numpy as np

from polyrelax.host.forks import lock_against_forks

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

# Loading LLVM takes about 0.03 s. It is done once Python has spent this long in kernels, or is about to.
_PATIENCE, _SLOWDOWN = 0.03, 200
# While another process compiles a module, its file is looked for this often.
_PAUSE = 0.2
_METH_VARARGS = 1

# The marked functions of each module, and whether each is a kernel or an inner function.
marked: dict[str, dict[Callable[..., Any], bool]] = {}
_compiled: dict[Callable[..., Any], Callable[..., Any]] = {}
_missing_since: dict[str, float] = {}
# What compiled functions point into, which must never be freed.
_kept: list[object] = []
# LLVM holds locks of its own while it loads.
_lock = lock_against_forks()
_interpreted_seconds = 0.0
_is_wanted = False


def inner(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Marks a function for the kernels of any module that imports it by name. It must allocate no array."""
    marked.setdefault(function.__module__, {})[function] = False
    return function


def kernel(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Its annotations give its signature: contiguous arrays, plain numbers, and named tuples of those."""
    marked.setdefault(function.__module__, {})[function] = True
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def call(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Value:
        global _interpreted_seconds
        if function not in _compiled and _is_due(arguments):
            _load_module(function.__module__)
        if (compiled := _compiled.get(function)) is not None:
            rest = map(named.__getitem__, names[len(arguments) :]) if named else ()
            value: _Value = compiled(*arguments, *rest)
            return value
        started = time.thread_time()
        with np.errstate(all="ignore"):
            value = function(*arguments, **named)
        _interpreted_seconds += time.thread_time() - started
        return value

    return call


def expect(work: float) -> None:
    """Says what the next call will take when compiled, where the sizes of its arguments do not tell."""
    global _is_wanted
    _is_wanted = _is_wanted or _interpreted_seconds + _SLOWDOWN * work >= _PATIENCE


def _is_due(arguments: tuple[Any, ...]) -> bool:
    """Once one module has been worth loading, each other is too."""
    expect(5e-6 / _SLOWDOWN * _largest_size(arguments))
    return _is_wanted


def _largest_size(value: Any) -> int:
    if isinstance(value, tuple):
        return max(map(_largest_size, value), default=0)
    return getattr(value, "size", 0)


def _load_module(module: str) -> None:
    """If its code is missing, another process compiles it, and this one goes on in Python meanwhile."""
    if time.monotonic() - _missing_since.get(module, -math.inf) < _PAUSE:
        return
    from polyrelax.kernels import store

    with _lock:
        if any(function in _compiled for function in marked[module]):
            return
        if (code := store.read(module)) is not None:
            _fill(module, code)
            return
    _missing_since[module] = time.monotonic()
    store.compile_elsewhere(module)


class _MethodDefinition(ctypes.Structure):
    """Python's PyMethodDef."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def entry_name(function: Callable[..., Any]) -> str:
    return f"polyrelax_{function.__name__}"


def target_machine() -> Any:
    from llvmlite import binding as llvm

    from polyrelax.kernels.store import processor

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        processor(), opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


def _fill(module: str, code: bytes) -> None:
    """Links object code into this process, and makes a built-in function of each kernel in it."""
    from llvmlite import binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    for function, is_kernel in marked[module].items():
        if is_kernel:
            address = engine.get_function_address(entry_name(function))
            _kept.append(definition := _MethodDefinition(function.__name__.encode(), address, _METH_VARARGS))
            _compiled[function] = new(("PyCFunction_NewEx", ctypes.pythonapi))(
                ctypes.addressof(definition), np.ndarray, None
            )
    # The engine is never closed: at exit, a route's thread may still be inside a kernel.
    engine.detach()


def load() -> None:
    """Uses compiled kernels from now on, and first compiles those that are missing."""
    from polyrelax.kernels import store

    store.fill()
    _missing_since.clear()
    for name in store.modules():
        _load_module(import_module(name).__name__)
