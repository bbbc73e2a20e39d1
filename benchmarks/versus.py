"""polyrelax beside SCIP and Gurobi on a folder of public models, whose parent has `reference.csv`.

python -m benchmarks.versus FOLDER [FOLDER ...] [--time-limit S] [--save RUN.csv] [--reuse RUN.csv]
"""

from __future__ import annotations

import argparse
import json
import re
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction
from functools import partial
from pathlib import Path

import polyrelax
from benchmarks import outcomes
from benchmarks.common import header, read_table, row
from benchmarks.outcomes import Outcome
from polyrelax.formats.points import read_point
from tests.planted import broken_row

SOLVERS = ("polyrelax", "scip", "gurobi")
# A peer that overruns its limit by this many seconds is stopped, and counts as having found nothing.
_OVERRUN = 20


def run(job: tuple[Path, str, dict[str, str]], limit: float, flags: list[str]) -> Outcome:
    """The time of polyrelax includes starting Python and reading the file; a peer's is its solve alone."""
    path, solver, entry = job
    outcome = partial(
        Outcome, entry["file"], solver, 1 if entry["sense"] == "min" else -1, float(entry["value"])
    )
    command = (
        ["polyrelax", "solve", str(path), "--time-limit", str(limit), "--json", *flags]
        if solver == "polyrelax"
        else ["benchmarks.peers", solver, str(path), str(limit)]
    )
    started = time.perf_counter()
    try:
        done = subprocess.run([sys.executable, "-m", *command], capture_output=True, timeout=limit + _OVERRUN)
        result = json.loads(done.stdout if solver == "polyrelax" else done.stdout.splitlines()[-1])
    except subprocess.TimeoutExpired:
        return outcome("overran", None, None, limit + _OVERRUN)
    except (ValueError, IndexError):
        return outcome("failed", None, None, limit, done.stderr.decode().strip().rpartition("\n")[2])
    if solver != "polyrelax":
        return outcome(result["status"], result["objective"], result["bound"], result["seconds"])
    seconds, status = time.perf_counter() - started, result["status"]
    if result["variables"]:
        values = read_point(problem := polyrelax.read(path), result["variables"])
        if broken_row(problem, [Fraction(values[index]) for index in range(len(problem.own_names))]):
            status = "broken"
    routes = (
        f"{r['route']}={r['work']:.2f}/{r['seconds']:.2f}/{r['points']}" for r in result.get("routes", ())
    )
    detail = ";".join([f"{result['bound_kind']} {result['method']}", *routes])
    return outcome(status, result["objective"], result["bound"], seconds, detail)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--solvers", default=",".join(SOLVERS))
    parser.add_argument("--only", default="", help="a pattern that the names of the models must hold")
    parser.add_argument("--time-limit", type=float, default=10)
    parser.add_argument("--flags", default="--workers 1", help="further flags of polyrelax solve")
    parser.add_argument("--jobs", type=int, default=2, help="models at a time")
    parser.add_argument("--save", type=Path, help="writes every outcome as CSV")
    parser.add_argument("--reuse", type=Path, help="takes the peers' outcomes from a saved run")
    parser.add_argument("--against", type=Path, help="compares with polyrelax in a saved run")
    parser.add_argument("--work", action="store_true", help="shows each route's work beside the clock")
    arguments = parser.parse_args()
    saved = outcomes.load(arguments.reuse) if arguments.reuse else []
    known = {(o.file, o.solver): o for o in saved if o.solver != "polyrelax"}
    solvers, everything = arguments.solvers.split(","), list[Outcome]()
    work = partial(run, limit=arguments.time_limit, flags=arguments.flags.split())
    for folder in arguments.folders:
        entries = [
            entry
            for entry in read_table(folder.parent / "reference.csv")
            if entry["file"].startswith(f"{folder.name}/") and re.search(arguments.only, entry["file"])
        ]
        jobs = [
            (folder.parent / e["file"], s, e) for e in entries for s in solvers if (e["file"], s) not in known
        ]
        header("Model", "Reference", *(title for s in solvers for title in (s, "Bound", "Gap %", "s")))
        found: list[Outcome] = []
        with ProcessPoolExecutor(arguments.jobs) as pool:
            fresh = pool.map(work, jobs)
            for entry in entries:
                own = [known.get((entry["file"], solver)) or next(fresh) for solver in solvers]
                row(entry["file"], own[0].reference, *(cell for outcome in own for cell in outcome.cells()))
                found += own
                if arguments.save:
                    outcomes.save(everything + found, arguments.save)
        everything += found
        print()
        outcomes.summarize(found, arguments.time_limit)
        if arguments.work:
            print()
            outcomes.by_route(found)
        if arguments.against:
            print()
            outcomes.compare(found, outcomes.load(arguments.against))
        print()
    return any(o.is_wrong or o.status == "failed" for o in everything if o.solver == "polyrelax")


if __name__ == "__main__":
    sys.exit(main())
