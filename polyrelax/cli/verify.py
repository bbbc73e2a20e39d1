"""`polyrelax verify`."""

from __future__ import annotations

from argparse import Namespace

from polyrelax.checker import verify
from polyrelax.cli.shared import check_output, emit, read_model
from polyrelax.model.text import printable, table


def execute(arguments: Namespace) -> int:
    check_output(arguments.output, arguments.model, arguments.proof)
    verdict = verify(read_model(arguments, exact=True), arguments.proof)
    rows: list[tuple[str, ...]] = [("status", verdict.status)]
    if verdict.bound is not None:
        relation = "at least" if verdict.sense == "minimize" else "at most"
        rows.append(("bound", f"{verdict.bound!r} (exact): the objective is {relation} this"))
    rows.append(
        ("reason", printable(verdict.message)) if verdict.message else ("leaves", str(verdict.leaves))
    )
    emit(verdict.to_dict(), "\n".join([*table(rows), ""]), arguments)
    return int(verdict.status == "rejected")
