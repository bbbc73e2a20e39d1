"""The cost of writing and verifying a certificate, against the solve.

python -m benchmarks.certificates MODEL...
"""

from __future__ import annotations

import sys
import tempfile
import time
from pathlib import Path

import polyrelax
from benchmarks.common import header, row


def main() -> None:
    header("Model", "Solve s", "Write / solve", "Verify / solve", "Leaves", "KiB", "Gap")
    # Imports would hide the ratios.
    with tempfile.TemporaryDirectory() as folder:
        proof = Path(folder) / "proof.json"
        polyrelax.solve(polyrelax.read(sys.argv[1], exact=True), certificate=proof, workers=1)
        for path in map(Path, sys.argv[1:]):
            problem = polyrelax.read(path, exact=True)
            plain = polyrelax.solve(problem, workers=1).seconds
            result = polyrelax.solve(problem, certificate=proof, workers=1)
            started = time.perf_counter()
            verdict = polyrelax.verify(polyrelax.read(path, exact=True), proof)
            verifying = time.perf_counter() - started
            assert result.certificate and verdict.status == "bounded"
            ratios = (f"{seconds / plain:.1f}" for seconds in (result.seconds - plain, verifying))
            size = proof.stat().st_size // 1024
            row(path.name, f"{plain:.2f}", *ratios, verdict.leaves, size, f"{result.gap:.1e}")


if __name__ == "__main__":
    main()
