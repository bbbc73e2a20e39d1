"""The nonconvex QPLIB instances of the parabolic relaxation papers.

python -m benchmarks.qplib DATA bounds|auto|penalized
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import pyqplib

from benchmarks.common import header, polyrelax, read_table, row


def instances(data: Path) -> Iterator[tuple[Path, dict[str, str], float]]:
    """Each file, its row of the paper's tables, and its best known value."""
    best = {entry["file"]: float(entry["value"]) for entry in read_table(data / "reference.csv")}
    for paper in read_table(data / "qplib-paper.csv"):
        name = f"qplib/QPLIB_{paper['instance']}.qplib"
        yield data / name, paper, best[name]


def checked_value(path: Path, result: dict[str, Any]) -> float:
    """The objective as another reader sees it, or inf unless that reader finds the point feasible."""
    if result["variables"] is None:
        return math.inf
    problem = pyqplib.read_problem(str(path))
    point = np.array(list(result["variables"].values()))
    rows = problem.cons_val(point)
    excess = np.maximum(problem.cons_lb - rows, rows - problem.cons_ub) / np.maximum(1, np.abs(rows))
    worst = max(excess.max(), (problem.var_lb - point).max(), (point - problem.var_ub).max())
    return float(problem.obj_val(point)) if worst <= 1e-6 else math.inf


def bounds(data: Path) -> None:
    header("Instance", "Relaxation", "Bound", "Paper", "Relative error", "Seconds")
    errors = []
    for path, paper, _ in instances(data):
        for relaxation in ("socp", "parabolic"):
            run = polyrelax("bound", path, "--relaxation", relaxation, "--cuts", "box", "--json")
            expected, found = float(paper[f"{relaxation}_bound"]), run.json["bound"]
            if math.isinf(expected):
                errors.append(0.0 if run.json["status"] == "unbounded" else math.inf)
            else:
                errors.append(math.inf if found is None else abs(found / expected - 1))
            row(paper["instance"], relaxation, found, expected, f"{errors[-1]:.1e}", f"{run.seconds:.1f}")
    print(
        f"\n{sum(error <= 1e-4 for error in errors)} of {len(errors)} agree to 1e-4; worst {max(errors):.1e}"
    )


def auto(data: Path) -> None:
    header("Instance", "Status", "Objective", "Best known", "Bound", "Seconds")
    reached, seconds = [], []
    for path, paper, best in instances(data):
        run = polyrelax("solve", path, "--time-limit", 20, "--json")
        value = checked_value(path, run.json)
        reached.append(value <= best + 1e-4 * abs(best))
        seconds.append(run.seconds)
        row(paper["instance"], run.json["status"], value, best, run.json["bound"], f"{run.seconds:.1f}")
    print(f"\n{sum(reached)} of {len(reached)} reach the best known value; longest run {max(seconds):.1f} s")


def penalized(data: Path) -> None:
    header("Instance", "Objective", "Gap %", "Paper's gap %", "Seconds", "Building %")
    gaps, shares = [], []
    for path, paper, best in instances(data):
        run = polyrelax(
            "solve", path, "--method", "penalized", "--relaxation", "parabolic", "--no-polish", "--json"
        )
        value = checked_value(path, run.json)
        gaps.append(100 * (value - best) / abs(best))
        shares.append(100 * run.json["build_seconds"] / run.json["seconds"])
        figures = f"{gaps[-1]:.2f}", paper["penalized_gap_percent"], f"{run.seconds:.1f}", f"{shares[-1]:.1f}"
        row(paper["instance"], value, *figures)
    print(f"\n{sum(map(math.isfinite, gaps))} of {len(gaps)} feasible; mean gap {mean(gaps):.2f}%")
    print(f"building takes {mean(shares):.1f}% of a run on average, and {max(shares):.1f}% at most")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (bounds, auto, penalized)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("part", choices=parts)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.data)
