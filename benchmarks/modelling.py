"""The processor time to build typical models with `Model`, and to read the first from a QPLIB file.

python -m benchmarks.modelling
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import polyrelax
from benchmarks.common import header, row
from polyrelax import Model

Draw = Callable[..., Any]


def dense_quadratic(model: Model, draw: Draw) -> None:
    x = model.var("x", 1000, lower=0, upper=1)
    model.minimize(x @ draw(1000, 1000) @ x)


def centred_quadratic(model: Model, draw: Draw) -> None:
    shifted = model.var("x", 300) - draw(300)
    model.minimize(shifted @ draw(300, 300) @ shifted)


def least_squares(model: Model, draw: Draw) -> None:
    model.minimize(((draw(500, 60) @ model.var("x", 60) - draw(500)) ** 2).sum())


def chained_matrices(model: Model, draw: Draw) -> None:
    model.add(draw(200, 200) @ (draw(200, 200) @ model.var("x", 200)) <= draw(200))


def sparse_rows(model: Model, draw: Draw) -> None:
    x = model.var("x", 20_000, lower=0, upper=1 + abs(draw(20_000)))
    matrix = sparse.random_array((10_000, 20_000), density=5e-4, rng=0, format="csr")
    matrix.data = draw(matrix.nnz)
    model.add(matrix @ x <= draw(10_000))
    model.minimize(draw(20_000) @ x)


def loops(model: Model, draw: Draw) -> None:
    x, costs = model.var("x", (70, 70), kind="binary"), draw(70, 70)
    model.minimize(sum(costs[i, j] * x[i, j] for i in range(70) for j in range(70)))
    for i in range(70):
        model.add([sum(x[i]) == 1, sum(x[:, i]) == 1])


def timed(build: Callable[[Model, Draw], None], places: int | None) -> tuple[polyrelax.Problem, float]:
    """With normal data, rounded to `places` decimals."""
    generator, model = np.random.default_rng(0), Model()

    def draw(*shape: int) -> Any:
        numbers = generator.normal(size=shape)
        return numbers if places is None else numbers.round(places)

    started = time.process_time()
    build(model, draw)
    return model.problem, time.process_time() - started


if __name__ == "__main__":
    header("Model", "Terms", "Two decimals s", "Full doubles s")
    for build in (dense_quadratic, centred_quadratic, least_squares, chained_matrices, sparse_rows, loops):
        short = timed(build, 2)[1]
        problem, full = timed(build, None)
        row(build.__name__.replace("_", " "), terms := problem.term_count, f"{short:.2f}", f"{full:.2f}")
        if build is dense_quadratic:
            with tempfile.TemporaryDirectory() as folder:
                polyrelax.write(problem, path := Path(folder) / "dense.qplib")
                del problem
                started = time.process_time()
                assert polyrelax.read(path).term_count == terms
                row("the same, read from QPLIB", terms, "", f"{time.process_time() - started:.2f}")
