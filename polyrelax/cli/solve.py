"""`polyrelax solve`."""

from __future__ import annotations

import sys
from argparse import Namespace

from polyrelax.cli.arguments import settings_of
from polyrelax.cli.shared import check_outputs, deliver, hushed, read_in_time
from polyrelax.model.deadline import Deadline


def execute(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    deadline = Deadline(settings.time_limit)
    check_outputs(arguments, arguments.start)
    problem = read_in_time(arguments, deadline)

    from polyrelax.api.solving import no_result, solve_within
    from polyrelax.report.progress import ProgressDisplay

    if isinstance(problem, str):
        result = no_result(None, settings, deadline, problem)
    else:
        with hushed(), ProgressDisplay(sys.stderr, deadline, arguments.verbose, arguments.quiet) as display:
            result = solve_within(problem, settings, deadline, display)
            display.summarize(result.routes)
    code = deliver(result, arguments)
    if arguments.report and not isinstance(problem, str):
        from polyrelax.report.page import write_report

        write_report(problem, result, arguments.report)
    return code
