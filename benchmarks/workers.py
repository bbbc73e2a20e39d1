"""One worker against two, on a search of about a minute.

python -m benchmarks.workers MODEL
"""

from __future__ import annotations

import sys

from benchmarks.common import header, polyrelax, row

if __name__ == "__main__":
    header("Workers", "Status", "Objective", "Seconds", "Speed-up", "Message")
    first = None
    for count in (1, 2):
        run = polyrelax("solve", sys.argv[1], "--workers", count, "--time-limit", 600, "--json")
        first = first or run.seconds
        times = f"{run.seconds:.1f}", f"{first / run.seconds:.2f}"
        row(count, run.json["status"], run.json["objective"], *times, run.json["message"])
