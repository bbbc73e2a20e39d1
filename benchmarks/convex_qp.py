"""Convex quadratics with integers, beside Gurobi on one thread. Times are process times in one process.

python -m benchmarks.convex_qp [SEEDS]
"""

from __future__ import annotations

import sys
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean

import numpy as np

import polyrelax
from benchmarks.common import header, row
from benchmarks.peers import gurobi

LIMIT = 10.0


def _squares(matrix: np.ndarray, target: np.ndarray) -> str:
    sums = (" + ".join(f"{a:.2f}*x[{j}]" for j, a in enumerate(line, 1)) for line in matrix)
    return " + ".join(f"({terms} - {b:.2f})^2" for terms, b in zip(sums, target, strict=True))


def least_squares(rng: np.random.Generator, size: int, kind: str = "integer in [-5, 5]") -> str:
    """The target is the image of a point that is not whole, so many whole ones are about as good."""
    matrix = rng.normal(size=(size + 5, size))
    target = matrix @ rng.uniform(*((0, 1) if kind == "binary" else (-4, 4)), size)
    return f"var x[1..{size}] {kind}\nminimize {_squares(matrix, target + rng.normal(size=size + 5))}"


def subset_selection(rng: np.random.Generator, size: int) -> str:
    matrix = rng.normal(size=(2 * size, size))
    target = matrix @ (rng.normal(size=size) * (rng.random(size) < 0.5)) + rng.normal(size=2 * size)
    return f"""var x[1..{size}] in [-10, 10]; var z[1..{size}] binary
    minimize {_squares(matrix, target)}
    subject to
      x[i] <= 10*z[i] for i in 1..{size}
      x[i] >= -10*z[i] for i in 1..{size}
      sum(z[i] for i in 1..{size}) <= {size // 4}"""


def portfolio(rng: np.random.Generator, size: int) -> str:
    own = " + ".join(f"{risk:.2f}*x[{j}]^2" for j, risk in enumerate(rng.uniform(0.1, 1, size), 1))
    returns = " + ".join(f"{mean:.2f}*x[{j}]" for j, mean in enumerate(rng.uniform(0, 2, size), 1))
    return f"""var x[1..{size}] in [0, 1]; var z[1..{size}] binary
    minimize {_squares(rng.normal(0.3, 1, (5, size)), np.zeros(5))} + {own}
    subject to
      sum(x[i] for i in 1..{size}) == 1
      {returns} >= 1.2
      x[i] <= z[i] for i in 1..{size}
      x[i] >= 0.05*z[i] for i in 1..{size}
      sum(z[i] for i in 1..{size}) <= 5"""


FAMILIES = {
    "least squares, bounded": (least_squares, (15, 20, 25)),
    "least squares, free": (lambda rng, size: least_squares(rng, size, "integer"), (15, 20, 25)),
    "least squares, binary": (lambda rng, size: least_squares(rng, size, "binary"), (30,)),
    "subset selection": (subset_selection, (20, 30)),
    "portfolio": (portfolio, (20, 30)),
}


def compare(text: str, path: Path) -> tuple[float, float, bool]:
    """Our time, Gurobi's, and whether both prove the same value. Reading is left out of both."""
    path.write_text(text)
    problem, started = polyrelax.read(path), time.process_time()
    result = polyrelax.solve(problem, workers=1, time_limit=LIMIT)
    ours = time.process_time() - started
    status, objective, _, theirs = gurobi(str(path), LIMIT, time.process_time)
    is_proved = result.status == status == "optimal"
    return ours, theirs, is_proved and abs(result.objective - objective) <= 2e-4 * abs(objective) + 1e-5


def main(seeds: int, path: Path) -> None:
    compare(least_squares(np.random.default_rng(0), 15), path)
    header("Family", "Size", "Both prove the same", "Seconds", "Gurobi", "Ratio", "Worst ratio")
    for name, (family, sizes) in FAMILIES.items():
        for size in sizes:
            runs = [compare(family(np.random.default_rng([seed, size]), size), path) for seed in range(seeds)]
            ours, theirs = (geometric_mean(run[k] for run in runs) for k in (0, 1))
            agreed, worst = sum(run[2] for run in runs), max(run[0] / run[1] for run in runs)
            times = f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.1f}", f"{worst:.1f}"
            row(name, size, f"{agreed} of {seeds}", *times)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 5, Path(folder) / "model.poly")
