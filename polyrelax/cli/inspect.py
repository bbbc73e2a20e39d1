"""`polyrelax inspect`."""

from __future__ import annotations

import sys
from argparse import Namespace
from dataclasses import asdict

from polyrelax.cli.shared import check_output, emit, read_model


def execute(arguments: Namespace) -> int:
    check_output(arguments.output, arguments.model, arguments.at)
    problem = read_model(arguments)

    from polyrelax.api.inspection import inspect
    from polyrelax.api.low_rank import low_rank
    from polyrelax.report.findings import inspection_text

    findings = inspect(problem, arguments.at)
    if arguments.low_rank:
        findings["low_rank"] = asdict(low_rank(problem)) if findings["exactness"]["rank"] else None
    emit(findings, inspection_text(findings), arguments)
    for remark in problem.remarks:
        if remark.concerns(None):
            print(f"polyrelax: {remark.text}", file=sys.stderr)
    return 0
