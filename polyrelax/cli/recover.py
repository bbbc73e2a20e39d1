"""`polyrelax recover`."""

from __future__ import annotations

from argparse import Namespace

from polyrelax.cli.shared import check_output, emit, read_model


def execute(arguments: Namespace) -> int:
    check_output(arguments.output, arguments.model, arguments.solution)
    problem = read_model(arguments)

    from polyrelax.api.recovery import recover
    from polyrelax.report.text import recovered_text

    recovered = recover(problem, arguments.solution)
    emit(recovered.to_dict(), recovered_text(recovered), arguments)
    return int(recovered.status != "feasible")
