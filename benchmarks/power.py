"""PGLib's networks, beside their published QC gaps. PYPOWER checks each point.

python -m benchmarks.power FIELD [SECONDS]
"""

from __future__ import annotations

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.common import Run, header, polyrelax, read_table, row
from tests.networks import case_of, worst_miss


def main(field: Path, seconds: str) -> None:
    gaps = {Path(entry["file"]).stem: entry for entry in read_table(field / "pglib-gaps.csv")}
    entries = [entry for entry in read_table(field / "reference.csv") if entry["file"].startswith("pglib/")]

    def solved(entry: dict[str, str]) -> Run:
        return polyrelax("solve", field / entry["file"], "--json", "--workers", 1, "--time-limit", seconds)

    header("Case", "Status", "Objective", "Reference", "Gap %", "QC gap %", "Seconds", "MB", "Worst miss")
    with ThreadPoolExecutor(2) as pool:
        for entry, run in zip(entries, pool.map(solved, entries), strict=True):
            path, result = field / entry["file"], run.json
            miss = result["variables"] and f"{worst_miss(case_of(path.read_text()), result['variables']):.0e}"
            gap = None if result["gap"] is None else f"{100 * result['gap']:.3f}"
            figures = result["objective"], entry["value"], gap, gaps[path.stem]["qc_gap_percent"]
            row(path.stem, result["status"], *figures, f"{run.seconds:.1f}", round(run.megabytes), miss)


if __name__ == "__main__":
    main(Path(sys.argv[1]), "".join(sys.argv[2:3]) or "60")
