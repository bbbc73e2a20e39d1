"""How the time and memory of reading a .poly model grow with its size, and what plain sums save.

python -m benchmarks.reading [--edges 5000] [MODEL ...]
"""

from __future__ import annotations

import argparse
import random
import tempfile
from pathlib import Path

from benchmarks.common import header, python, row

_READ = """\
import sys, time
from polyrelax import formats
from polyrelax.parse import layout
if sys.argv[2] == "trees":
    layout._sum_end = lambda *_: None
started = time.process_time()
formats.read(sys.argv[1])
print(time.process_time() - started)
"""


def pose_model(edges: int) -> str:
    """Weighted squares that tie pairs of 3 by 3 matrices, with 12 decimal places, as in a pose graph."""
    draw, poses, axes = random.Random(0), edges // 2 + 2, (1, 2, 3)
    lines = []
    for edge in range(edges):
        first = edge // 2 + 1
        second = min(first + 1 + 49 * (edge % 2), poses)
        turn = [[f"{draw.uniform(-1, 1):+.12f}" for _ in axes] for _ in axes]
        squares = (
            f"(R[{second},{a},{b}] {' '.join(f'{turn[b - 1][k - 1]}*R[{first},{a},{k}]' for k in axes)})^2"
            for a in axes
            for b in axes
        )
        lines.append(f"{draw.uniform(90, 100):.10f}*({' + '.join(squares)})")
    objective = "\n  + ".join(lines)
    return (
        f"var R[1..{poses}, 1..3, 1..3]\nminimize {objective}\nsubject to\n"
        f"  unit[i in 1..{poses}, a in 1..3]: sum(R[i,k,a]^2 for k in 1..3) == 1\n"
    )


def measured(model: Path, path: str = "plain") -> tuple[float, float]:
    """Processor seconds and peak megabytes."""
    run = python("-c", _READ, model, path)
    return float(run.output), run.megabytes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", type=Path)
    parser.add_argument("--edges", type=int, default=5000, help="the size of the smaller generated model")
    arguments = parser.parse_args()
    header("Edges", "File MB", "Seconds", "Ratio", "Peak MB")
    with tempfile.TemporaryDirectory() as folder:
        least = 0.0
        for edges in (arguments.edges, 10 * arguments.edges):
            size = (model := Path(folder, "poses.poly")).write_text(pose_model(edges))
            seconds, megabytes = measured(model)
            least = least or seconds
            row(edges, f"{size / 1e6:.1f}", f"{seconds:.2f}", f"{seconds / least:.1f}", round(megabytes))
    if arguments.models:
        print()
        header("Model", "Seconds", "Through trees", "Ratio", "Peak MB", "Through trees")
    for model in arguments.models:
        (seconds, megabytes), (slow, more) = measured(model), measured(model, "trees")
        row(
            model.name,
            f"{seconds:.2f}",
            f"{slow:.2f}",
            f"{slow / seconds:.1f}",
            round(megabytes),
            round(more),
        )
