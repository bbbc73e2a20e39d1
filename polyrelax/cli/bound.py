"""`polyrelax bound`."""

from __future__ import annotations

from argparse import Namespace

from polyrelax.cli.arguments import settings_of
from polyrelax.cli.shared import check_outputs, deliver, hushed, read_in_time
from polyrelax.model.deadline import Deadline


def execute(arguments: Namespace) -> int:
    if arguments.order and not arguments.relaxation:
        arguments.relaxation = "lasserre"
    settings = settings_of(arguments)
    deadline = Deadline(settings.time_limit)
    check_outputs(arguments)
    problem = read_in_time(arguments, deadline)

    from polyrelax.api.bounding import bound_within, no_bound

    if isinstance(problem, str):
        return deliver(no_bound(None, settings, deadline, problem), arguments)
    with hushed():
        result = bound_within(problem, settings, deadline)
    return deliver(result, arguments)
