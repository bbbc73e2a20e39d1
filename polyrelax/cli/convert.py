"""`polyrelax convert`."""

from __future__ import annotations

import gc
import sys
from argparse import Namespace

from polyrelax import formats
from polyrelax.cli.arguments import settings_of
from polyrelax.cli.shared import check_output, read_model
from polyrelax.formats.files import STANDARD_STREAM, write_text
from polyrelax.model.errors import UsageError
from polyrelax.model.text import printable


def execute(arguments: Namespace) -> int:
    settings, target = settings_of(arguments), arguments.output or STANDARD_STREAM
    if target == STANDARD_STREAM and not arguments.to:
        raise UsageError("name a file with -o OUT, or a format for standard output with --to FORMAT")
    format = formats.format_named(arguments.to or formats.format_of(target, "write"))
    formats.function_for(format, "write")
    check_output(target, arguments.model)
    # Nothing here makes cycles, and looking for them among millions of terms takes more than linear time.
    gc.disable()
    try:
        problem = read_model(arguments)
        remarks = [remark.text for remark in problem.remarks if remark.concerns(None)]

        if problem.algebraic and (texts := problem.algebraic.open_quotients()):
            remarks.append(
                f"The divisor of {printable(texts[0])} can be 0, which the file does not exclude; "
                "check a solution with recover."
            )

        from polyrelax.api.export import exported, noted_qcqp

        if format == "poly" and settings.relaxation is None and not arguments.keep_degree:
            problem = noted_qcqp(problem, arguments.implied_bounds)
        write_text(target, exported(problem, format, settings, arguments.implied_bounds))
    finally:
        gc.enable()
    for text in remarks:
        print(f"polyrelax: {text}", file=sys.stderr)
    return 0
