"""Compiled kernels are found by their content, on any host, and are rebuilt if they are damaged."""

import os
import subprocess
import sys
import time

import pytest

from polyrelax.kernels import store

SMALLEST = "polyrelax.tree.branching_kernels"


def python(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True
    )
    assert not done.stderr
    return done.stdout


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """A full cache, and nothing installed."""
    store.fill(tmp_path / "kernels")
    monkeypatch.setenv("POLYRELAX_CACHE", str(tmp_path))
    monkeypatch.setattr(store, "INSTALLED", tmp_path / "none")
    monkeypatch.setattr(store, "cache_folder", lambda: tmp_path / "kernels")
    return tmp_path / "kernels"


def test_a_damaged_file_is_never_loaded_and_is_rebuilt(own_cache, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    file = own_cache / store._file_name(SMALLEST)
    file.write_bytes(file.read_bytes()[:-9] + b"different")
    assert store.read(SMALLEST) is None
    store.fill()
    assert store.read(SMALLEST) is not None


def test_the_module_that_a_solve_waits_for_is_compiled_first(own_cache, monkeypatch):
    from polyrelax.kernels import compiler

    order = []
    for file in own_cache.glob("*.bin"):
        file.unlink()
    monkeypatch.setattr(store, "_compiler", lambda *_: subprocess.Popen([sys.executable, "-c", ""]))
    monkeypatch.setattr(compiler, "object_code", lambda module: order.append(module) or b"code")
    store.compile_elsewhere(SMALLEST)
    compiler.compile_missing(str(own_cache), str(claim := next(own_cache.glob("compiling-*"))))
    assert order[0] == SMALLEST and sorted(order) == store.modules() and not claim.exists()


def test_kernels_load_on_another_host_without_numba():
    code = (
        "import platform, sys; platform.node = lambda: 'elsewhere'; from polyrelax.kernels import loading; "
        "loading.load(); print(len(loading._compiled) > 10, 'numba' in sys.modules)"
    )
    assert python(code, NUMBA_DISABLE_JIT="1").split() == ["True", "False"]


def test_a_file_is_named_by_the_sources_that_it_draws_on(tmp_path, monkeypatch):
    for folder in ("own", "kernels"):
        (tmp_path / "polyrelax" / folder).mkdir(parents=True)
    monkeypatch.setattr(store, "_PACKAGE", package := tmp_path / "polyrelax")
    texts = {
        "own/top_kernels": "from polyrelax.own.middle_kernels import step",
        "own/middle_kernels": "from polyrelax.own.constants import SIZE",
        "kernels/compiler": "",
        "kernels/entry": "",
    }

    def name(size, unrelated):
        for module, text in (texts | {"own/constants": f"SIZE = {size}", "own/other": unrelated}).items():
            (file := package / f"{module}.py").write_text(text)
            os.utime(file, (time.time() + len(unrelated),) * 2)
        return store._file_name.__wrapped__("polyrelax.own.top_kernels")

    assert name(1, "") == name(1, "changed = True") != name(2, "changed = True")


def test_the_cache_survives_a_bad_home(tmp_path):
    (blocked := tmp_path / "file").touch()
    code = "from polyrelax.kernels.store import cache_folder; print(cache_folder())"
    assert python(code, POLYRELAX_CACHE=str(blocked), TMPDIR=str(tmp_path)).startswith(
        str(tmp_path / "polyrelax-")
    )
