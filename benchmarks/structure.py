"""System identification with matrix variables, and a long sign-definite tree.

python -m benchmarks.structure recovery|unpolished|round|momentum|tree
"""

from __future__ import annotations

import argparse
import random
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import header, polyrelax, python, row

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "identification"
PAPER_SIZE = ("--states", 16, "--inputs", 14, "--steps", 801)


def make(folder: Path, *flags: object) -> Path:
    python(EXAMPLE / "make_data.py", "--folder", folder, *flags)
    return Path(shutil.copy(EXAMPLE / "model.poly", folder))


def table(folder: Path, name: str) -> Any:
    return np.loadtxt(folder / f"{name}.csv", delimiter=",")


def error(folder: Path, values: dict[str, float] | None) -> float:
    """The largest error in an entry of A or B."""
    return max(
        abs(values[f"{name}[{i + 1},{j + 1}]"] - entry) if values else np.inf
        for name in "AB"
        for (i, j), entry in np.ndenumerate(table(folder, f"true_{name}"))
    )


def recovery(folder: Path, seeds: range = range(3), flags: tuple[str, ...] = ()) -> None:
    header("Seed", "Status", "Largest error", "Seconds", "Peak MB")
    for seed in seeds:
        model = make(folder, *PAPER_SIZE, "--seed", seed)
        run = polyrelax("solve", model, "--method", "penalized", "--time-limit", 600, "--json", "-v", *flags)
        found = f"{error(folder, run.json['variables']):.1e}"
        row(seed, run.json["status"], found, f"{run.seconds:.0f}", round(run.megabytes))


def unpolished(folder: Path) -> None:
    recovery(folder, range(1), ("--no-polish",))


def plain_round(folder: Path) -> tuple[float, float]:
    """Seconds and tr(X - YY') of the first round, as (57) of Parabolic II reads in CVXPY."""
    import cvxpy

    u, seen = table(folder, "inputs"), table(folder, "states")
    steps, n = len(u), seen.shape[1]
    unknown = np.flatnonzero(np.arange(steps) % 4)
    started = time.perf_counter()
    A, B, x = cvxpy.Variable((n, n)), cvxpy.Variable((n, u.shape[1])), cvxpy.Variable((steps + 1, n))
    a_squares, x_squares = cvxpy.Variable(n), cvxpy.Variable(len(unknown))

    def above_squares(top: Any, rows: Any) -> Any:
        return cvxpy.SOC(top + 1, cvxpy.hstack([cvxpy.reshape(top - 1, (-1, 1), "C"), 2 * rows]), axis=1)

    constraints = [x[::4] == seen, x[1::4] == seen[:-1] @ A.T + u[::4] @ B.T]
    constraints += [above_squares(a_squares, A), above_squares(x_squares, x[unknown])]
    for k in range(n):
        product, repeated = x[unknown + 1, k] - u[unknown] @ B[k], np.ones((len(unknown), 1)) @ A[k : k + 1]
        for sign in (1, -1):
            constraints.append(
                above_squares(a_squares[k] + x_squares + 2 * sign * product, repeated + sign * x[unknown])
            )
    trace = cvxpy.sum(a_squares) + cvxpy.sum(x_squares)
    cvxpy.Problem(cvxpy.Minimize(trace - 2 * cvxpy.trace(A)), constraints).solve(
        solver="CLARABEL", max_threads=1
    )
    return time.perf_counter() - started, trace.value - np.sum(A.value**2) - np.sum(x.value[unknown] ** 2)


def logged_rounds(model: Path, **options: Any) -> tuple[Any, list[Any]]:
    import polyrelax

    log: list[Any] = []
    problem = polyrelax.read(model)
    result = polyrelax.solve(
        problem, method="penalized", polish=False, time_limit=600, progress=log.append, **options
    )
    return result, [entry for entry in log if (entry.detail or "").startswith("round")]


def one_round(folder: Path) -> None:
    _, rounds = logged_rounds(make(folder, *PAPER_SIZE), rounds=1)
    seconds, excess = plain_round(folder)
    header("First round, with building", "Seconds", "tr(X - YY')", "Ratio")
    row("polyrelax", f"{rounds[0].seconds:.1f}", rounds[0].detail.split()[-1], 1)
    row("CVXPY and Clarabel", f"{seconds:.1f}", f"{excess:.4g}", f"{seconds / rounds[0].seconds:.1f}")


def momentum(folder: Path) -> None:
    header("Seed", "Momentum", "Rounds", "Largest error")
    for seed in range(3):
        for value in (0.0, 0.9):
            result, rounds = logged_rounds(make(folder, "--seed", seed), momentum=value)
            row(seed, value, len(rounds), f"{error(folder, result.variables):.1e}")


def tree(folder: Path) -> None:
    generator, size = random.Random(0), 10_000
    edges = [(generator.randint(1, j - 1), j, generator.choice([-1, 1])) for j in range(2, size + 1)]

    def form() -> str:
        terms = [f"{sign * generator.uniform(0.1, 1):+.3f}*x[{i}]*x[{j}]" for i, j, sign in edges]
        return "\n  ".join(terms + [f"{generator.uniform(0, 2):+.3f}*x[{j}]^2" for j in range(1, size + 1)])

    (model := folder / "tree.poly").write_text(
        f"var x[1..{size}] in [-1, 1]\nmin {form()}\ns.t.\n{form()} <= -500\n"
    )
    run = polyrelax("solve", model, "--json")
    header("Variables", "Status", "Method", "Objective", "Bound", "Seconds")
    row(size, *(run.json[key] for key in ("status", "method", "objective", "bound")), f"{run.seconds:.1f}")


if __name__ == "__main__":
    parts = {
        "recovery": recovery,
        "unpolished": unpolished,
        "round": one_round,
        "momentum": momentum,
        "tree": tree,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    with tempfile.TemporaryDirectory() as name:
        parts[parser.parse_args().part](Path(name))
