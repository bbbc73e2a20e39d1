"""Building a dense x'Qx in 1,000 variables with `Model`, against reading it from a QPLIB file.

python -m benchmarks.modelling
"""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

import numpy as np

import polyrelax
from benchmarks.common import header, row

if __name__ == "__main__":
    matrix, model = np.random.default_rng(0).normal(size=(1000, 1000)), polyrelax.Model()
    started = time.perf_counter()
    x = model.var("x", 1000, lower=0, upper=1)
    model.minimize(x @ matrix @ x)
    built, building = model.problem, time.perf_counter() - started
    with tempfile.TemporaryDirectory() as folder:
        polyrelax.write(built, path := Path(folder) / "dense.qplib")
        started = time.perf_counter()
        assert polyrelax.read(path).term_count == built.term_count
        reading = time.perf_counter() - started
    header("Terms", "Model s", "QPLIB s", "Ratio")
    row(built.term_count, f"{building:.2f}", f"{reading:.2f}", f"{building / reading:.2f}")
