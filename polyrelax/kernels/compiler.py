"""Compiles the kernels of a module to an object file that runs without Numba. `store` starts its process."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import sigutils
from numba.core.types.containers import BaseTuple

from polyrelax.kernels import loading, store
from polyrelax.kernels.entry import Entry, define_allocation

_TYPES = {
    "Floats": "f8[::1]",
    "Matrix": "f8[:, ::1]",
    "Indices": "i8[::1]",
    "Places": "u4[::1]",
    "Mask": "b1[::1]",
    "float": "f8",
    "int": "i8",
    "bool": "b1",
}


def _numba_type(annotation: Any, module: str) -> Any:
    if (name := getattr(annotation, "__forward_arg__", annotation)) in _TYPES:
        return sigutils.normalize_signature(f"({_TYPES[name]},)")[0][0]
    record = getattr(sys.modules[module], name)
    fields = [_numba_type(field, record.__module__) for field in record.__annotations__.values()]
    return BaseTuple.from_types(fields, record)


@cache
def _scope(module: str) -> dict[str, Any]:
    """A module's globals, with Numba's form of each marked function under its name."""
    scope = dict(vars(import_module(module)))
    for name, value in scope.items():
        function = getattr(value, "__wrapped__", value)
        if isinstance(function, FunctionType) and function in loading.marked.get(function.__module__, ()):
            home = function.__module__
            scope[name] = _jitted(function, scope) if home == module else _scope(home)[function.__name__]
    return scope


def _jitted(function: Callable[..., Any], scope: dict[str, Any]) -> Any:
    inlined = {} if loading.marked[function.__module__][function] else {"forceinline": True, "_nrt": False}
    jit = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, **inlined)
    return jit(FunctionType(function.__code__, scope, function.__name__))


def object_code(module: str) -> bytes:
    scope, machine, around = _scope(module), loading.target_machine(), ir.Module()
    around.triple, around.data_layout = machine.triple, str(machine.target_data)
    define_allocation(around)
    parts, entries = [], set()
    for function, is_kernel in loading.marked[module].items():
        if is_kernel:
            kinds = (kind for name, kind in function.__annotations__.items() if name != "return")
            signature, dispatcher = (
                tuple(_numba_type(kind, module) for kind in kinds),
                scope[function.__name__],
            )
            dispatcher.compile(signature)
            parts.append(dispatcher.inspect_llvm(signature))
            entries.add(name := loading.entry_name(function))
            Entry(around, name).define(dispatcher.overloads[signature])
    whole = llvm.parse_assembly(str(around))
    for part in parts:
        whole.link_in(llvm.parse_assembly(part))
    for symbol in (*whole.functions, *whole.global_variables):
        if not symbol.is_declaration and symbol.name not in entries and not symbol.name.startswith("llvm."):
            symbol.linkage = "internal"
        elif symbol.is_declaration and symbol.name.lower().startswith(("numba", "nrt", ".numba")):
            # LLVM would end the user's process on a symbol that it cannot find.
            raise TypeError(f"a kernel of {module} needs {symbol.name} from Numba's runtime")
    whole.verify()
    return bytes(machine.emit_object(whole))


def compile_into(folder: str, module: str) -> None:
    store.write(Path(folder), module, object_code(module))


def compile_missing(folder: str, claim: str) -> None:
    """Those that a solve is waiting for come first. After a failure the claim stays, to delay another try."""
    missing = [module for module in store.modules() if store.read(module) is None]
    while missing:
        module = max(missing, key=lambda own: store.wanted_mark(Path(folder), own).exists())
        compile_into(folder, module)
        store.wanted_mark(Path(folder), module).unlink(missing_ok=True)
        missing.remove(module)
    Path(claim).unlink(missing_ok=True)
