"""`polyrelax solve`."""

from __future__ import annotations

import sys
from argparse import Namespace

from polyrelax.cli.arguments import settings_of
from polyrelax.cli.shared import check_output, deliver, read_in_time
from polyrelax.model.deadline import Deadline


def execute(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    deadline = Deadline(settings.time_limit)
    check_output(arguments.output, arguments.model, arguments.start)
    check_output(arguments.checkpoint, arguments.model, arguments.start)
    problem = read_in_time(arguments, deadline)

    from polyrelax.report.progress import ProgressDisplay
    from polyrelax.strategy.result import Result, Status
    from polyrelax.strategy.solving import solve_within

    if isinstance(problem, str):
        result = Result(
            status=Status.UNKNOWN,
            sense=None,
            method=settings.method,
            seconds=deadline.elapsed,
            message=problem,
        )
    else:
        with ProgressDisplay(sys.stderr, deadline, arguments.verbose, arguments.quiet) as display:
            result = solve_within(problem, settings, deadline, display)
    return deliver(result, arguments)
