"""The Lasserre hierarchy: building against ncpol2sdpa, a dense quartic, and long chains.

python -m benchmarks.lasserre building|quartic|chains
"""

from __future__ import annotations

import argparse
import random
import tempfile
import time
from itertools import combinations_with_replacement
from pathlib import Path

from benchmarks.common import header, polyrelax, row

ROSENBROCK = """param n = {n}
var x[1..n] in [-2, 2]
minimize sum(100*(x[i+1] - x[i]^2)^2 + (1 - x[i])^2 for i in 1..n-1)
"""
BROYDEN = """param n = {n}
var x[1..n] in [-1, 1]
minimize ((3 - 2*x[1])*x[1] - 2*x[2] + 1)^2 + ((3 - 2*x[n])*x[n] - x[n-1] + 1)^2
  + sum(((3 - 2*x[i])*x[i] - x[i-1] - 2*x[i+1] + 1)^2 for i in 2..n-1)
"""


def building(_: Path) -> None:
    import ncpol2sdpa

    from polyrelax import loads
    from polyrelax.api.bounding import build_program
    from polyrelax.model.settings import Settings

    header("Chained Rosenbrock, order 2", "polyrelax s", "ncpol2sdpa s", "Ratio")
    for size, sparsity in ((14, "none"), (100, "correlative")):
        problem = loads(ROSENBROCK.format(n=size))
        started = time.perf_counter()
        build_program(problem, Settings(relaxation="lasserre", order=2, sparsity=sparsity))
        ours = time.perf_counter() - started

        x = ncpol2sdpa.generate_variables("x", size, commutative=True)
        objective = sum(100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(size - 1)).expand()
        started = time.perf_counter()
        ncpol2sdpa.SdpRelaxation(x).get_relaxation(
            2, objective=objective, inequalities=[4 - v**2 for v in x], chordal_extension=sparsity != "none"
        )
        peer = time.perf_counter() - started
        row(f"{size} variables, sparsity {sparsity}", f"{ours:.3f}", f"{peer:.2f}", f"{peer / ours:.0f}")


def quartic(folder: Path) -> None:
    header("Seed", "Status", "Objective", "Bound", "Seconds", "Peak MB")
    for seed in range(3):
        generator = random.Random(seed)
        monomials = (m for d in range(1, 5) for m in combinations_with_replacement(range(1, 21), d))
        terms = (f"  + {generator.gauss(0, 1):.4f}*" + "*".join(f"x[{i}]" for i in m) for m in monomials)
        lines = ["var x[1..20]", "minimize 0", *terms, "subject to", "sum(x[i]^2 for i in 1..20) <= 1"]
        (model := folder / "quartic.poly").write_text("\n".join(lines))
        run = polyrelax("solve", model, "--json")
        found = [run.json[key] for key in ("status", "objective", "bound")]
        row(seed, *found, f"{run.seconds:.1f}", round(run.megabytes))


def chains(folder: Path) -> None:
    """Written as squares, the minimum proves itself. Expanded, the bound must come from the hierarchy."""
    from polyrelax import dumps, loads

    header("Model", "Variables", "Status", "Objective", "Bound", "Seconds", "Ratio", "Peak MB")
    for name, text in (("Chained Rosenbrock", ROSENBROCK), ("Broyden tridiagonal", BROYDEN)):
        for form, rewrite in (("squares", str), ("expanded", lambda text: dumps(loads(text)))):
            first = None
            for size in (1_000, 10_000):
                (model := folder / "chain.poly").write_text(rewrite(text.format(n=size)))
                run = polyrelax("solve", model, "--json")
                first = first or run.seconds
                found = [run.json[key] for key in ("status", "objective", "bound")]
                times = f"{run.seconds:.1f}", f"{run.seconds / first:.1f}"
                row(f"{name}, {form}", size, *found, *times, round(run.megabytes))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (building, quartic, chains)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    with tempfile.TemporaryDirectory() as name:
        parts[parser.parse_args().part](Path(name))
