"""Solves inside another program: in threads, across forks, and without a trace in its process."""

import _thread
import gc
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest
import qdldl
import scs
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

import polyrelax
from polyrelax.api.solving import solve_within
from polyrelax.host.apart import apart
from polyrelax.host.blas import limit_this_thread, one_blas_thread
from polyrelax.host.forks import THREAD_PREFIX
from polyrelax.host.quiet import quiet_warnings
from polyrelax.kernels import loading
from polyrelax.model.deadline import Deadline
from polyrelax.model.settings import Settings
from polyrelax.run.supervisor import INTERRUPTED, supervise
from tests.helpers import ROOT

DISC = "var x, y in [-2, 2]; min x*y; s.t. x^2 + y^2 <= 1"
# Only LPs bound its variables.
POLYTOPE = "var x, y; min x*y; s.t. x + y <= 3; x + y >= -3; x - y <= 1; x - y >= -1"
PATIENCE = 60
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")


def sparse_cubic(seed):
    """Its local solves go by active sets."""
    generator, model, size = np.random.default_rng(seed), polyrelax.Model(), 14 + 2 * (seed % 4)
    x = model.var("x", size, lower=-2, upper=2)
    cubes = sum(generator.normal() * x[i] * x[(i + 3) % size] * x[(i + 7) % size] for i in range(size))
    model.minimize(cubes + generator.normal(size=size) @ x)
    for i in range(0, size, 2):
        model.add(x[i] ** 2 + x[i - 1] * x[i + 1] + x[(i + 5) % size] == 1)
    return model.problem


def dense_quadratic(seed, size=12, kind="continuous"):
    generator, model = np.random.default_rng(seed), polyrelax.Model()
    x = model.var("x", size, lower=-1, upper=1, kind=kind)
    model.minimize(x @ generator.integers(-9, 10, (size, size)) @ x + generator.integers(-9, 10, size) @ x)
    for _ in range(4 * (kind == "continuous")):
        model.add(x @ generator.normal(size=(size, size)).round(2) @ x == 1)
    return model.problem


def jobs(seed):
    shared = sparse_cubic(seed)
    return [
        (shared, {}),
        (shared, {"method": "local"}),
        (sparse_cubic(seed + 1), {"method": "local"}),
        (dense_quadratic(seed), {}),
        (dense_quadratic(seed, 35, "integer"), {}),
        (dense_quadratic(seed, 5), {"solver": "scs", "relaxation": "sdp"}),
        (polyrelax.loads(f"var x in [1, 9]; var k integer in [1, 5]; min sqrt(x)*k + {seed + 7}/(x*k)"), {}),
        (polyrelax.loads(POLYTOPE), {"all_solutions": True}),
    ]


def outcome(job, work=0.2):
    result = solve_within(job[0], Settings.of(workers=1, **job[1]), Deadline(work=work))
    return result.status, result.objective, result.bound, result.variables


@pytest.mark.parametrize(
    ("seed", "counts", "work"),
    [(0, (2, 8), 0.2), *(pytest.param(k, (2 + k, 9 - k), 1.0, marks=pytest.mark.slow) for k in (1, 2, 3))],
)
def test_solves_in_threads_give_what_they_give_alone(seed, counts, work):
    tasks = jobs(seed)
    alone = [outcome(job, work) for job in tasks]
    assert sum(objective is not None for _, objective, *_ in alone) >= 7
    for count in counts:
        with ThreadPoolExecutor(count) as pool:
            assert list(pool.map(outcome, tasks, [work] * len(tasks))) == alone


def test_a_new_interpreter_survives_a_sweep_in_threads():
    script = """
import polyrelax
from concurrent.futures import ThreadPoolExecutor

def solve(k):
    return polyrelax.solve(polyrelax.loads(f"var x, y; min x*y; s.t. x^2 + y^2 <= {2 * k}"), workers=1)

with ThreadPoolExecutor(8) as pool:
    print(*(round(result.objective, 6) for result in pool.map(solve, range(1, 9))), "all done")
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == ([*(f"-{k}.0" for k in range(1, 9)), "all", "done"], "")


def blas_limits():
    return {info["filepath"]: info["num_threads"] for info in threadpool_info()}


@pytest.fixture
def two_blas_threads():
    """Set from a thread that then ends, since threadpoolctl heeds no other while that one lives."""

    def limit(limits):
        (thread := threading.Thread(target=threadpool_limits, args=(limits,))).start()
        thread.join()

    before = threadpool_info()
    limit(2)
    yield
    limit(before)


def state_of_process():
    streams = [os.fstat(descriptor)[:3] for descriptor in (1, 2)], sys.stdout, sys.stderr
    python = gc.isenabled(), gc.get_threshold(), sys.getrecursionlimit(), sys.getswitchinterval()
    numerics = np.geterr(), np.random.get_state()[1].tobytes(), blas_limits()
    return (
        streams,
        python,
        numerics,
        list(warnings.filters),
        dict(os.environ),
        signal.getsignal(signal.SIGINT),
    )


def test_a_pool_of_solves_leaves_the_process_as_it_was(two_blas_threads):
    tasks = jobs(0)[1:6]
    # Libraries add filters of their own when they are first imported.
    for job in tasks:
        outcome(job, 0.1)
    before = state_of_process()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(outcome, tasks, [0.1] * len(tasks)))
    assert state_of_process() == before


def test_a_quiet_thread_silences_no_other():
    with warnings.catch_warnings(record=True) as heard, ThreadPoolExecutor(1) as other:
        warnings.simplefilter("always")
        other.submit(int).result()
        with quiet_warnings():
            warnings.warn("ours", stacklevel=1)
            other.submit(warnings.warn, "theirs").result()
        warnings.warn("later", stacklevel=1)
    assert [str(warning.message) for warning in heard] == ["theirs", "later"]


def test_blas_stays_limited_until_the_last_of_overlapping_runs_ends(two_blas_threads):
    first, second, seen = one_blas_thread(), one_blas_thread(), []
    before = blas_limits()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        apart(lambda: limit_this_thread() or seen.extend(blas_limits().values()))
    assert set(seen) == {1} and blas_limits() == before


@pytest.fixture
def ctrl_c():
    """A shell starts its background jobs with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_work_that_overruns_has_one_blas_thread_and_does_not_keep_the_limit(two_blas_threads, ctrl_c):
    before, seen, may_end = blas_limits(), [], threading.Event()

    def work():
        seen.extend(blas_limits().values())
        _thread.interrupt_main()
        may_end.wait(PATIENCE)

    assert supervise(work, Deadline()) == INTERRUPTED
    after = blas_limits()
    may_end.set()
    assert set(seen) == {1} and after == before


def test_a_child_started_during_a_solve_keeps_its_standard_error():
    script = f"""
import subprocess, sys, clarabel, polyrelax

make, children = clarabel.DefaultSolver, []

def start_child(*arguments):
    code = "import sys; input(); print('child says hello', file=sys.stderr)"
    children.append(subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE))
    return make(*arguments)

clarabel.DefaultSolver = start_child
polyrelax.bound(polyrelax.loads({DISC!r}), solver="clarabel")
children[0].communicate(b"go")
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.stderr == "child says hello\n"


def in_a_fork(check):
    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(0 if check() else 1))
    child.start()
    child.join(PATIENCE)
    child.kill()
    return child.exitcode == 0


def solves_the_disc():
    return polyrelax.solve(polyrelax.loads(DISC)).objective == pytest.approx(-0.5)


@needs_fork
def test_a_fork_may_follow_a_solve_that_was_left_loading_kernels(monkeypatch):
    fill, is_loading = loading._fill, threading.Event()

    def slow_fill(*arguments):
        if not is_loading.is_set():
            is_loading.set()
            time.sleep(0.3)
        fill(*arguments)

    monkeypatch.setattr(loading, "_fill", slow_fill)
    monkeypatch.setattr(loading, "_compiled", {})
    (left := threading.Thread(target=loading._load_module, args=("polyrelax.local.tabu_kernels",))).start()
    assert is_loading.wait(PATIENCE)
    assert in_a_fork(lambda: loading._load_module("polyrelax.conic.safe.kernels") or solves_the_disc())
    left.join()


@needs_fork
def test_a_fork_waits_for_a_module_that_a_route_is_importing(tmp_path, monkeypatch):
    (tmp_path / "slow_to_load.py").write_text("import sys, time; sys.begun.set(); time.sleep(0.3); WHOLE = 1")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "begun", threading.Event(), raising=False)
    threading.Thread(target=__import__, args=("slow_to_load",), name=f"{THREAD_PREFIX}route").start()
    assert sys.begun.wait(PATIENCE)
    assert in_a_fork(lambda: __import__("slow_to_load").WHOLE)


@needs_fork
def test_a_child_forked_during_a_solve_has_its_blas_threads_back(two_blas_threads):
    before = blas_limits()
    with one_blas_thread():
        assert in_a_fork(lambda: solves_the_disc() and blas_limits() == before)


def test_the_caller_still_chooses_the_threads_of_highs():
    def export_then_solve():
        polyrelax.to_cvxpy(polyrelax.loads(POLYTOPE), "lp")
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 2)
        highs.addVar(0, 1)
        return highs.run()

    with ThreadPoolExecutor(1) as caller:
        assert caller.submit(export_then_solve).result() == highspy.HighsStatus.kOk


def test_the_program_gets_a_ctrl_c_that_scs_has_caught(monkeypatch):
    monkeypatch.setattr(scs.SCS, "solve", lambda _: {"info": {"status_val": scs.SIGINT}})
    heard = []
    before = signal.signal(signal.SIGINT, lambda *_: heard.append("Ctrl-C"))
    try:
        result = polyrelax.bound(polyrelax.loads(DISC), solver="scs")
    finally:
        signal.signal(signal.SIGINT, before)
    assert heard == ["Ctrl-C"] and "Interrupted" in result.message


def test_qdldl_gives_the_pivots():
    """Version 0.1.7.post0 does not. Their product is the determinant."""
    matrix = np.array([[4.0, 1, 2], [1, 3, 1], [2, 1, -1]])
    pivots = qdldl.Solver(sparse.csc_matrix(np.triu(matrix)), upper=True).factors()[1]
    assert pivots.prod() == pytest.approx(np.linalg.det(matrix))
