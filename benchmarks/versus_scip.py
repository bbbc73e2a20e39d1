"""polyrelax and SCIP on the public instances, each with one thread and the same limits.

python -m benchmarks.versus_scip DATA [qplib boxqp maxcut minlplib] [--time-limit S] [--plot FILE.png]
"""

from __future__ import annotations

import argparse
import math
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, median

import polyrelax
from benchmarks import common
from benchmarks.common import header, read_table, row
from tests.helpers import holds, scip_model

FAMILIES = ("qplib", "boxqp", "maxcut", "minlplib")
GAP = 1e-4


@dataclass(frozen=True)
class Outcome:
    proved: bool
    objective: float
    bound: float
    seconds: float

    @property
    def gap(self) -> float:
        """In percent, and at most 100."""
        apart = abs(self.objective - self.bound) / max(abs(self.objective), 0.01)
        return 100 * min(apart, 1.0) if math.isfinite(apart) else 100.0

    def cells(self) -> list[object]:
        return [self.objective, "proved" if self.proved else f"{self.gap:.2f}", f"{self.seconds:.1f}"]


def ours(path: Path, problem: polyrelax.Problem, limit: float) -> Outcome:
    """Its time includes starting Python and reading the file."""
    run = common.polyrelax("solve", path, "--time-limit", limit, "--workers", 1, "--json")
    result, worst = run.json, problem.sense.sign * math.inf
    if result["variables"] is not None:
        assert holds(problem, list(result["variables"].values()), 1e-6), f"{path}: the point is infeasible"
    objective, bound = (
        end if result[key] is None else result[key] for key, end in (("objective", worst), ("bound", -worst))
    )
    return Outcome(result["status"] == "optimal", objective, bound, run.seconds)


def scips(problem: polyrelax.Problem, limit: float) -> Outcome:
    model = scip_model(problem)
    model.setParams({"limits/time": limit, "limits/gap": GAP, "limits/absgap": 1e-6})
    started = time.perf_counter()
    model.optimize()
    values = (
        math.copysign(math.inf, v) if abs(v) >= 1e20 else v
        for v in (model.getPrimalbound(), model.getDualbound())
    )
    return Outcome(model.getStatus() in ("optimal", "gaplimit"), *values, time.perf_counter() - started)


def summary(name: str, results: list[tuple[float, int, Outcome, Outcome]]) -> list[list[object]]:
    lines = []
    for solver, own in (("polyrelax", 2), ("SCIP", 3)):
        cases = [(case[0], case[1], case[own], case[5 - own]) for case in results]
        slacks = [GAP * max(abs(value), 0.01) for value, *_ in cases]
        lines.append(
            [
                name,
                solver,
                f"{sum(found.proved for _, _, found, _ in cases)} of {len(cases)}",
                sum(
                    s * (found.objective - v) <= slack
                    for (v, s, found, _), slack in zip(cases, slacks, strict=True)
                ),
                f"{mean(found.gap for _, _, found, _ in cases):.2f}",
                f"{median(found.seconds for _, _, found, _ in cases):.1f}",
                sum(not other.proved and found.gap < other.gap for _, _, found, other in cases),
                sum(
                    s * (found.bound - v) > slack or s * (v - found.objective) > 10 * slack
                    for (v, s, found, _), slack in zip(cases, slacks, strict=True)
                ),
            ]
        )
    return lines


def plot(results: dict[str, list[tuple[float, int, Outcome, Outcome]]], limit: float, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.2 * len(results), 3), layout="constrained")
    for axes, (name, cases) in zip(
        figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True
    ):
        for solver, own in (("polyrelax", 2), ("SCIP", 3)):
            times = sorted(case[own].seconds for case in cases if case[own].proved)
            axes.step([0, *times, limit], [*range(len(times) + 1), len(times)], where="post", label=solver)
        axes.set(title=name, xlabel="seconds", ylabel="instances proved", ylim=(-0.5, len(cases) + 0.5))
    figure.axes[0].legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--time-limit", type=float, default=20)
    parser.add_argument("--plot", type=Path, default=Path("proved.png"))
    arguments = parser.parse_args()
    results: dict[str, list[tuple[float, int, Outcome, Outcome]]] = {name: [] for name in arguments.families}
    header("Instance", "Reference", "polyrelax", "Gap %", "Seconds", "SCIP", "Gap %", "Seconds")
    for entry in read_table(arguments.data / "reference.csv"):
        if (family := entry["file"].partition("/")[0]) in results:
            problem = polyrelax.read(path := arguments.data / entry["file"])
            first, second = ours(path, problem, arguments.time_limit), scips(problem, arguments.time_limit)
            results[family].append((float(entry["value"]), problem.sense.sign, first, second))
            row(entry["file"], float(entry["value"]), *first.cells(), *second.cells())
    print()
    header(
        "Set",
        "Solver",
        "Proved",
        "At reference",
        "Mean gap %",
        "Median s",
        "Smaller gap",
        "Bound or point past reference",
    )
    for name, cases in results.items():
        for line in summary(name, cases):
            row(*line)
    plot(results, arguments.time_limit, arguments.plot)


if __name__ == "__main__":
    main()
