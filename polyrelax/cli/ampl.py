"""`polyrelax STUB -AMPL`: the protocol of D. M. Gay, "Hooking Your Solver to AMPL"."""

from __future__ import annotations

import os
import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from polyrelax import __version__
from polyrelax.cli.shared import check_outputs, hushed, read_in_time
from polyrelax.formats.files import read_data, write_text
from polyrelax.model.deadline import Deadline
from polyrelax.model.errors import UsageError
from polyrelax.model.problem import Problem
from polyrelax.model.text import printable
from polyrelax.settings import Settings

if TYPE_CHECKING:
    from polyrelax.strategy.result import Result

# AMPL calls 0 to 199 solved, and 400 to 499 stopped by a limit.
_CODES = {"optimal": 0, "infeasible": 200, "unbounded": 300, "feasible": 400, "unknown": 401}
_OPTION = re.compile(r"""\s*([\w-]+)(?:\s*=\s*|\s+)("[^"]*"|'[^']*'|[^\s=]\S*)\s*""")
_SWITCHES = ("polish", "rigorous", "verbose")
_TEXTS = ("checkpoint", "certificate", "scheduler", "start")
_TRUTHS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_MOST_DUALS = 5000


def _value(name: str, text: str) -> Any:
    text = text[1:-1] if text[:1] in "\"'" and text[:1] == text[-1:] else text
    if name in _SWITCHES:
        if text.lower() not in _TRUTHS:
            raise UsageError(f"{name} must be 1 or 0, not {text!r}")
        return _TRUTHS[text.lower()]
    for kind in () if name in _TEXTS else (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _options(words: Sequence[str]) -> dict[str, Any]:
    """Those on the command line overrule those in the environment."""
    given, text, at = {}, os.environ.get("polyrelax_options", "").strip(), 0  # noqa: SIM112
    while at < len(text):
        if not (match := _OPTION.match(text, at)):
            raise UsageError(f"polyrelax_options holds NAME=VALUE pairs, not {text[at:][:40]!r}")
        given[match[1]], at = match[2], match.end()
    for word in words:
        name, equals, given[name] = word.partition("=")
        if not equals:
            raise UsageError(f"an option is NAME=VALUE, as in time_limit=10, not {word!r}")
    plain = {name.replace("-", "_"): text for name, text in given.items()}
    return {name: _value(name, text) for name, text in plain.items() if name != "wantsol"}


def _duals(problem: Problem, result: Result, count: int) -> list[float]:
    from polyrelax.report.multipliers import multipliers_as_stated

    if result.variables is None or not 0 < count <= _MOST_DUALS:
        return []
    multipliers = multipliers_as_stated(problem, result.variables)
    return [] if multipliers is None else multipliers[:count].tolist()


def _solution(path: str, result: Result, problem: Problem | None) -> str:
    first, second = (line.partition(b"#")[0].split() for line in [*read_data(path).split(b"\n", 2), b""][:2])
    options = [word.decode("latin-1") for word in first[1:]]
    size, count = (int(word) if word.isdigit() else 0 for word in [*second, b"", b""][:2])
    # After the second option 3 comes a tolerance, which is sent back last and counts for two.
    tolerance = [options.pop()] if options[1:2] == ["3"] else []
    duals, values = _duals(problem, result, count) if problem else [], list((result.variables or {}).values())
    summary = ", ".join(" ".join(row) for row in result.summary()[1:4] if row[0] != "method")
    lines = [
        *(f"polyrelax {__version__}: {result.status}; {summary}", printable(result.message) or "-", ""),
        *("Options", len(options) + 2 * len(tolerance), *options, count, len(duals), size, len(values)),
        *(*tolerance, *duals, *values, f"objno 0 {_CODES[result.status]}"),
    ]
    return "".join(f"{line}\n" for line in lines)


def execute(words: Sequence[str]) -> int:
    if len(words := [word for word in words if word != "-AMPL"]) < 1:
        raise UsageError("name the model first: polyrelax STUB -AMPL")
    stub, options = words[0].removesuffix(".nl"), _options(words[1:])
    is_verbose, settings = options.pop("verbose", False), Settings.of(**options)
    deadline = Deadline(settings.time_limit)
    arguments = Namespace(model=f"{stub}.nl", format="nl", set=None, output=f"{stub}.sol")
    arguments.certificate, arguments.checkpoint = settings.certificate, settings.checkpoint
    check_outputs(arguments)
    problem = read_in_time(arguments, deadline)

    from polyrelax.report.progress import ProgressDisplay
    from polyrelax.strategy.solving import no_result, solve_within

    if isinstance(problem, str):
        text = _solution(arguments.model, no_result(None, settings, deadline, problem), None)
    else:
        with ProgressDisplay(sys.stdout, deadline, is_verbose, True) as display, hushed():
            result = solve_within(problem, settings, deadline, display)
        text = _solution(arguments.model, result, problem)
    write_text(arguments.output, text)
    print(text.partition("\n\n")[0])
    return 0
