"""`polyrelax verify`."""

from __future__ import annotations

from argparse import Namespace

from polyrelax.cli.shared import check_output, emit, read_model
from polyrelax.model.errors import LimitError, UsageError
from polyrelax.model.limits import MAX_EXACT_BITS
from polyrelax.model.text import printable, table
from polyrelax.proof.checker import verify


def execute(arguments: Namespace) -> int:
    check_output(arguments.output, arguments.model, arguments.proof)
    if arguments.model.endswith(".json") and not arguments.format:
        raise UsageError("the model comes first: polyrelax verify MODEL CERTIFICATE")
    if (problem := read_model(arguments)).is_rounded:
        raise LimitError(f"a number in this model needs more than {MAX_EXACT_BITS} bits, so it is not exact")
    verdict = verify(problem, arguments.proof)
    rows: list[tuple[str, ...]] = [("status", verdict.status)]
    if verdict.bound is not None:
        relation = "at least" if verdict.sense == "minimize" else "at most"
        rows.append(("bound", f"{verdict.bound!r} (exact): the objective is {relation} this"))
    rows.append(
        ("reason", printable(verdict.message)) if verdict.message else ("leaves", str(verdict.leaves))
    )
    emit(verdict.to_dict(), "\n".join([*table(rows), ""]), arguments)
    return int(verdict.status == "rejected")
