"""What each route is worth: solves folders of public models with and without it, to a limit of counted work.

Work does not depend on the machine or its load, so two runs of the same code agree to the last digit.

python -m benchmarks.ablation FOLDER [FOLDER ...] --save RUN.json [--work W] [--without ROUTE,...]
python -m benchmarks.ablation FOLDER [FOLDER ...] --against RUN.json --without ROUTE
"""

from __future__ import annotations

import argparse
import json
import re
import time
from collections import Counter
from pathlib import Path
from typing import Any

import polyrelax
from benchmarks.common import header, read_table, row
from polyrelax.api import search
from polyrelax.api.solving import solve_within
from polyrelax.model.deadline import Deadline
from polyrelax.model.settings import Settings

Run = dict[str, dict[str, Any]]


def outcome(path: Path, entry: dict[str, str], work: float) -> dict[str, Any]:
    problem, started = polyrelax.read(path), time.process_time()
    result = solve_within(problem, Settings.of(workers=1), Deadline(20 * work, work=work))
    sign, reference = 1 if entry["sense"] == "min" else -1, float(entry["value"])
    size = max(abs(reference), 1e-2)
    return {
        "status": str(result.status),
        "objective": result.objective,
        "bound": result.bound,
        "gap": 1.0 if result.gap is None else min(result.gap, 1.0),
        "is_at_reference": result.objective is not None
        and sign * (result.objective - reference) < 2e-4 * size,
        "is_wrong": result.bound is not None and sign * (result.bound - reference) > 2e-4 * size,
        "routes": {r["route"]: [r["work"], r["points"], r["bounds"]] for r in result.routes},
        "seconds": time.process_time() - started,
    }


def summarize(runs: dict[str, Run]) -> None:
    header(
        "Set", "Run", "Models", "Proved", "At reference", "No point", "Mean gap %", "Wrong", "Work", "CPU s"
    )
    for name in sorted({file.partition("/")[0] for run in runs.values() for file in run}):
        for title, run in runs.items():
            own = [found for file, found in run.items() if file.startswith(f"{name}/")]
            total = {
                key: sum(found[key] for found in own)
                for key in ("gap", "is_at_reference", "is_wrong", "seconds")
            }
            row(
                *(name, title, len(own), sum(found["status"] == "optimal" for found in own)),
                *(total["is_at_reference"], sum(found["objective"] is None for found in own)),
                *(f"{100 * total['gap'] / len(own):.2f}", total["is_wrong"]),
                round(sum(route[0] for found in own for route in found["routes"].values())),
                round(total["seconds"]),
            )


def gains(run: Run) -> None:
    work, ran, points, bounds = Counter[str](), Counter[str](), Counter[str](), Counter[str]()
    for found in run.values():
        for route, (spent, point_count, bound_count) in found["routes"].items():
            work[route] += spent
            ran[route] += 1
            points[route] += point_count > 0
            bounds[route] += bound_count > 0
    header("Route", "Work", "Models", "With a better point", "With a better bound")
    for route, spent in work.most_common():
        row(route, f"{spent:.1f}", ran[route], points[route], bounds[route])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--work", type=float, default=4.0)
    parser.add_argument("--only", default="", help="a pattern that the names of the models must hold")
    parser.add_argument("--without", default="", help="routes to switch off, between commas")
    parser.add_argument("--save", type=Path)
    parser.add_argument(
        "--against", type=Path, help="with --without, runs only the models on which those gained"
    )
    arguments = parser.parse_args()
    off = set(filter(None, arguments.without.split(",")))
    if unknown := off - {route.name for route in search.ROUTES}:
        parser.error(f"there is no route {min(unknown)!r}")
    search.ROUTES = [route for route in search.ROUTES if route.name not in off]
    saved: Run = json.loads(arguments.against.read_text()) if arguments.against else {}
    run: Run = {}
    for folder in arguments.folders:
        for entry in read_table(folder.parent / "reference.csv"):
            if not (
                (file := entry["file"]).startswith(f"{folder.name}/") and re.search(arguments.only, file)
            ):
                continue
            if not (saved and off) or any(any(saved[file]["routes"].get(name, [0])[1:]) for name in off):
                run[file] = outcome(folder.parent / file, entry, arguments.work)
                if arguments.save:
                    arguments.save.write_text(json.dumps(run))
    summarize({"saved": {file: saved[file] for file in run}, "now": run} if saved else {"now": run})
    print()
    gains(run)


if __name__ == "__main__":
    main()
