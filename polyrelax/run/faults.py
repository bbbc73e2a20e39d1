"""A fault inside one route costs only that route."""

from __future__ import annotations

import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from polyrelax.model.errors import PolyrelaxError, RouteWarning
from polyrelax.run.findings import Findings

OPENING = "The search went on without the route"
_LONGEST_REASON = 200


@contextmanager
def contained(findings: Findings, route: str, on_fault: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Errors that are raised on purpose pass, and so do those of the caller's own `progress` function."""
    try:
        yield
    except (PolyrelaxError, RouteWarning):
        raise
    except Exception as fault:
        if fault is findings.listener_error:
            raise
        reason = " ".join(traceback.format_exception_only(fault)[0].split())[:_LONGEST_REASON]
        place = traceback.extract_tb(fault.__traceback__)[-1]
        where = f"{Path(place.filename).name}:{place.lineno}"
        report(findings, f"{OPENING} '{route}', which failed at {where} ({reason}).")
        on_fault()


def report(findings: Findings, sentence: str) -> None:
    if sentence not in findings.remarks:
        findings.remarks.append(sentence)
        warnings.warn(sentence, RouteWarning, stacklevel=1)
