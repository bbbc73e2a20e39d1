"""Switches from Python to compiled kernels. Compiling takes long, so another process does it, once."""

from __future__ import annotations

import hashlib
import os
import platform
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

from polyrelax.host.forks import lock_against_forks, starting_a_process

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

_PACKAGE = Path(__file__).parents[1]
# Loading Numba takes about 0.5 s. It is done once Python has spent this long in kernels.
_PATIENCE, _SLOWDOWN = 0.12, 200
# A compiler that has not finished after this long is taken to have died.
_LONGEST_COMPILATION = 600.0
_INLINED = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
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

_sources: dict[str, list[tuple[Callable[..., Any], bool]]] = {}
_compiled: dict[Callable[..., Any], Callable[..., Any]] = {}
# Numba and LLVM hold locks of their own while they load.
_lock = lock_against_forks()
_interpreted_seconds = 0.0
_is_wanted = False


def inner(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Marks a function for the kernels of any module that imports it by name. It must allocate no array."""
    _sources.setdefault(function.__module__, []).append((function, False))
    return function


def kernel(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Its annotations give its signature: contiguous arrays, plain numbers, and named tuples of those."""
    _sources.setdefault(function.__module__, []).append((function, True))

    @wraps(function)
    def call(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Value:
        global _interpreted_seconds
        if function not in _compiled and _is_due(function.__module__, arguments):
            _load_module(function.__module__)
        if (compiled := _compiled.get(function)) is not None:
            value: _Value = compiled(*arguments, **named)
            return value
        started = time.thread_time()
        with import_module("numpy").errstate(all="ignore"):
            value = function(*arguments, **named)
        _interpreted_seconds += time.thread_time() - started
        return value

    return call


def expect(work: float) -> None:
    """Says what the next call will take when compiled, where the sizes of its arguments do not tell."""
    global _is_wanted
    _is_wanted = _is_wanted or _interpreted_seconds + _SLOWDOWN * work >= _PATIENCE


def _is_due(module: str, arguments: tuple[Any, ...]) -> bool:
    """Once one module has been worth loading, each other is too, as soon as it is compiled."""
    global _interpreted_seconds, _is_wanted
    expected = 5e-6 * _largest_size(arguments)
    _is_wanted = _is_wanted or _interpreted_seconds + expected >= _PATIENCE
    if not _is_wanted or (folder := _folder()) is None:
        return False
    if _ready_mark(folder, module).exists():
        return True
    _compile_elsewhere(folder)
    _interpreted_seconds, _is_wanted = 0.0, False
    return False


def _largest_size(value: Any) -> int:
    return (
        max(map(_largest_size, value), default=0) if isinstance(value, tuple) else getattr(value, "size", 0)
    )


def _numba_type(annotation: Any, module: str) -> Any:
    sigutils, types = import_module("numba.core.sigutils"), import_module("numba.core.types")

    if (name := getattr(annotation, "__forward_arg__", annotation)) in _TYPES:
        return sigutils.normalize_signature(f"({_TYPES[name]},)")[0][0]
    record = getattr(sys.modules[module], name)
    fields = [_numba_type(field, record.__module__) for field in record.__annotations__.values()]
    return types.BaseTuple.from_types(fields, record)


def _modules() -> list[str]:
    """Kernels live beside the method that calls them, in files whose names end in `kernels.py`."""
    files = sorted(_PACKAGE.rglob("*kernels.py"))
    return [".".join(file.relative_to(_PACKAGE.parent).with_suffix("").parts) for file in files]


def _source_of(module: str) -> Path:
    return _PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py")


def _digest(*files: Path) -> str:
    state = [sys.version, platform.node(), *((str(f), f.stat().st_mtime, f.stat().st_size) for f in files)]
    return hashlib.sha256(repr(state).encode()).hexdigest()[:16]


def _drawn_on(module: str) -> set[Path]:
    """Its file and those that it imports from, whose functions and constants are compiled into it."""
    files = {_source_of(module)}
    if module.endswith("kernels"):
        for name in re.findall(
            r"^from (polyrelax\.\w+\.\S+) import", _source_of(module).read_text("utf-8"), re.M
        ):
            files |= _drawn_on(name)
    return files


@cache
def _version(module: str) -> str:
    """Names the folder of its compiled code, since Numba notices a change in the module's own file only."""
    return _digest(*sorted(_drawn_on(module)))


def _ready_mark(folder: Path, name: str) -> Path:
    return folder / f"ready-{_version(name)}"


@cache
def _folder() -> Path | None:
    """Outside the install, which may be read-only."""
    if (numba := find_spec("numba")) is None or numba.origin is None:
        return None
    name = _digest(Path(numba.origin))
    with suppress(OSError, RuntimeError):
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        return _writable(Path(os.environ.get("POLYRELAX_CACHE") or Path(home) / "polyrelax") / name)
    with suppress(OSError):
        # Compiled code is run, so a folder in a shared place must be this user's alone.
        user = os.getuid() if hasattr(os, "getuid") else 0
        (own := Path(tempfile.gettempdir()) / f"polyrelax-{user}").mkdir(mode=0o700, exist_ok=True)
        if (status := own.lstat()).st_uid == user and not (user and status.st_mode & 0o077):
            return _writable(own / name)
    return None


def _writable(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(folder)
    return folder


def _compile_elsewhere(folder: Path) -> None:
    """The process may outlive this one, so that a short first run still leaves a full cache."""
    with suppress(OSError):
        if (
            claim := folder / f"compiling-{_digest(*sorted(set().union(*map(_drawn_on, _modules()))))}"
        ).exists() and time.time() - claim.stat().st_mtime > _LONGEST_COMPILATION:
            claim.unlink()
        claim.touch(exist_ok=False)
        code = (
            f"import sys; sys.path[0] = {str(Path(__file__).parents[2])!r}; import polyrelax.kernels.__main__"
        )
        quiet = subprocess.DEVNULL
        with starting_a_process:
            process = subprocess.Popen(
                [sys.executable, "-c", code], stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True
            )
        threading.Thread(target=process.wait, daemon=True).start()


@cache
def _scope(name: str) -> dict[str, Any]:
    """A module's globals, with compiled inner functions under the names of the plain ones."""
    scope = dict(vars(sys.modules[name]))
    for key, value in scope.items():
        if isinstance(value, FunctionType) and (value, False) in _sources.get(home := value.__module__, ()):
            scope[key] = _jit(value, scope, **_INLINED) if home == name else _scope(home)[value.__name__]
    return scope


def _jit(function: Callable[..., Any], scope: dict[str, Any], **options: bool) -> Any:
    copy = FunctionType(function.__code__, scope, function.__name__)
    return import_module("numba").njit(nogil=True, error_model="numpy", **options)(copy)


def _load_module(name: str) -> None:
    with _lock:
        for function, is_kernel in _sources[name]:
            if is_kernel and function not in _compiled:
                kinds = (kind for key, kind in function.__annotations__.items() if key != "return")
                _cache_in_folder(dispatcher := _jit(function, _scope(name)), name)
                _fill(dispatcher, tuple(_numba_type(kind, name) for kind in kinds))
                _scope(name)[function.__name__] = _compiled[function] = dispatcher


def _cache_in_folder(dispatcher: Any, module: str) -> None:
    """Numba has one setting for the whole process, and reads it only at this moment."""
    from numba import config

    if (folder := _folder()) is not None:
        before, config.CACHE_DIR = config.CACHE_DIR, str(folder / _version(module))
        try:
            dispatcher.enable_caching()
        finally:
            config.CACHE_DIR = before


def _fill(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    """Numba's own way to cached code first loads its whole compiler, which doubles the wait."""
    try:
        import_module("numba.core.runtime").rtsys.initialize(dispatcher.targetctx)
        dispatcher.add_overload(dispatcher._cache._load_overload(signature, dispatcher.targetctx))
    except Exception:  # Nothing is cached, or this Numba is arranged otherwise.
        dispatcher.compile(signature)
    dispatcher.disable_compile()


def load() -> None:
    """Uses compiled kernels from now on, and compiles them here if they are not cached."""
    for name in _modules():
        _load_module(import_module(name).__name__)
        if (folder := _folder()) is not None:
            _ready_mark(folder, name).touch()
