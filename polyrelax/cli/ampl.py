"""`polyrelax STUB -AMPL`: the protocol of D. M. Gay, "Hooking Your Solver to AMPL".

CasADi calls `polyrelax -oFILE STUB.nl` instead, and reads the duals and values from the end of that file.
"""

from __future__ import annotations

import math
import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from polyrelax import __version__
from polyrelax.cli.shared import check_outputs, hushed, read_in_time
from polyrelax.formats.files import read_data, write_text
from polyrelax.model.deadline import Deadline
from polyrelax.model.errors import UsageError
from polyrelax.model.problem import Problem
from polyrelax.model.settings import Settings
from polyrelax.model.text import printable

if TYPE_CHECKING:
    from polyrelax.api.result import Result

# AMPL's code for each status, with a point and without one.
_CODES = {
    "optimal": (0, 0),
    "infeasible": (200, 200),
    "unbounded": (300, 350),
    "feasible": (400, 470),
    "unknown": (400, 470),
}
# What a suffix belongs to, plus 4 for real values.
_OF_VARIABLES, _OF_OBJECTIVES, _OF_PROBLEM = 4, 6, 7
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


def _sensitivities(
    problem: Problem | None, result: Result, size: int, count: int
) -> tuple[list[float], list[float]]:
    """The duals and the reduced costs, or none of either."""
    from polyrelax.report.multipliers import sensitivities_as_stated

    if problem is None or result.variables is None or count > _MOST_DUALS:
        return [], []
    found = sensitivities_as_stated(problem, result.variables)
    return ([], []) if found is None else (found[0][:count].tolist(), found[1][:size].tolist())


def _suffixes(result: Result, costs: list[float], has_objective: bool) -> Iterator[str]:
    tables = [(_OF_VARIABLES, "rc", costs)]
    if result.bound is not None:
        tables += [(_OF_OBJECTIVES, "bestbound", [result.bound] * has_objective)]
        tables += [(_OF_PROBLEM, "bestbound", [result.bound])]
    for kind, name, values in tables:
        if values:
            yield from (f"suffix {kind} {len(values)} {len(name) + 1} 0 0", name)
            yield from (f"{index} {value}" for index, value in enumerate(values))


def _solution(path: str, result: Result, problem: Problem | None, is_bare: bool) -> str:
    """A bare file ends with a dual for every row and then the values, and has no code and no suffix."""
    first, second = (line.partition(b"#")[0].split() for line in [*read_data(path).split(b"\n", 2), b""][:2])
    options = [word.decode("latin-1") for word in first[1:]]
    size, count, objectives = (int(word) if word.isdigit() else 0 for word in [*second, b"", b"", b""][:3])
    # After the second option 3 comes a tolerance, which is sent back last and counts for two.
    tolerance = [options.pop()] if options[1:2] == ["3"] else []
    values, message = list((result.variables or {}).values()), printable(result.message)
    duals, costs = _sensitivities(problem, result, size, count)
    if is_bare and values and len(duals) < count:
        duals, message = [math.nan] * count, f"{message} No multipliers are known at this point.".strip()
    summary = ", ".join(" ".join(row) for row in result.summary()[1:4] if row[0] != "method")
    lines = [
        *(f"polyrelax {__version__}: {result.status}; {summary}", message or "-", ""),
        *("Options", len(options) + 2 * len(tolerance), *options, count, len(duals), size, len(values)),
        *(*tolerance, *duals, *values),
    ]
    if not is_bare:
        lines += [f"objno 0 {_CODES[result.status][not values]}", *_suffixes(result, costs, objectives > 0)]
    return "".join(f"{line}\n" for line in lines)


def execute(words: Sequence[str]) -> int:
    has_status, outputs = "-AMPL" in words, [word[2:] for word in words if word.startswith("-o")]
    if (
        not (words := [word for word in words if word != "-AMPL" and not word.startswith("-o")])
        or "" in outputs
    ):
        raise UsageError("name the model: polyrelax STUB -AMPL, or polyrelax -oFILE.sol STUB.nl")
    stub, options = words[0].removesuffix(".nl"), _options(words[1:])
    is_verbose, settings = options.pop("verbose", False), Settings.of(**options)
    deadline = Deadline(settings.time_limit)
    arguments = Namespace(model=f"{stub}.nl", format="nl", set=None, output=[f"{stub}.sol", *outputs][-1])
    arguments.certificate, arguments.checkpoint = settings.certificate, settings.checkpoint
    check_outputs(arguments)
    problem = read_in_time(arguments, deadline)

    from polyrelax.api.solving import no_result, solve_within
    from polyrelax.report.progress import ProgressDisplay

    if isinstance(problem, str):
        result, problem_read = no_result(None, settings, deadline, problem), None
    else:
        with ProgressDisplay(sys.stdout, deadline, is_verbose, True) as display, hushed():
            result, problem_read = solve_within(problem, settings, deadline, display), problem
    text = _solution(arguments.model, result, problem_read, is_bare=not has_status)
    write_text(arguments.output, text)
    # A caller that reads no status would take any numbers for a solution, so the exit code must tell it.
    has_failed = not has_status and result.status not in ("optimal", "feasible")
    print(text.partition("\n\n")[0], file=sys.stderr if has_failed else sys.stdout)
    return int(has_failed)
