"""`polyrelax compare`."""

from __future__ import annotations

import sys
from argparse import Namespace

from polyrelax.cli.arguments import settings_of
from polyrelax.cli.shared import check_outputs, emit, hushed, read_in_time
from polyrelax.model.deadline import Deadline


def execute(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    deadline = Deadline(settings.time_limit)
    check_outputs(arguments)
    if isinstance(problem := read_in_time(arguments, deadline), str):
        print(f"polyrelax: {problem}", file=sys.stderr)
        return 1

    from polyrelax.api.comparison import compare_within
    from polyrelax.report.findings import comparison_text

    with hushed():
        comparison = compare_within(problem, settings, deadline)
    emit(comparison, comparison_text(comparison), arguments)
    if arguments.report:
        from polyrelax.report.page import write_report

        write_report(problem, comparison, arguments.report)
    return int(all(entry["status"] in ("unknown", "not applicable") for entry in comparison["relaxations"]))
