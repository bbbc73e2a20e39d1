"""How the time and memory of `convert` grow with the number of terms.

python -m benchmarks.convert
"""

from __future__ import annotations

import tempfile
from pathlib import Path

from benchmarks.common import header, polyrelax, row
from benchmarks.overhead import quartic_model

if __name__ == "__main__":
    header("Quartic terms", "Seconds", "Ratio", "Peak MB", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        last = None
        for terms in (10_000, 100_000, 1_000_000):
            (model := Path(folder, "quartic.poly")).write_text(quartic_model(terms))
            run = polyrelax("convert", model, "-o", Path(folder, "quartic.lp"))
            last = last or run
            ratios = f"{run.seconds / last.seconds:.1f}", f"{run.megabytes / last.megabytes:.1f}"
            row(terms, f"{run.seconds:.1f}", ratios[0], round(run.megabytes), ratios[1])
            last = run
