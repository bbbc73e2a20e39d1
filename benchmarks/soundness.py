"""Random small problems, against enumeration or SCIP.

python -m benchmarks.soundness [COUNT]
"""

from __future__ import annotations

import sys
from collections import Counter

import polyrelax
from tests.helpers import disagreement, outside_optimum, varied_problem

SETTINGS = {
    "auto": {},
    "global": {"method": "global"},
    "global, unpolished": {"method": "global", "polish": False},
}

if __name__ == "__main__":
    tally: Counter[str] = Counter()
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 300):
        optimum = outside_optimum(problem := varied_problem(seed))
        for method, options in SETTINGS.items():
            result = polyrelax.solve(problem, workers=1, time_limit=20, **options)
            if fault := disagreement(problem, result, optimum):
                print(f"seed {seed}, {method}: {fault}")
            tally[f"{method}: {'disagrees' if fault else result.status}"] += 1
    print(*(f"{name} {count}" for name, count in sorted(tally.items())), sep="\n")
    sys.exit(any("disagrees" in name for name in tally))
