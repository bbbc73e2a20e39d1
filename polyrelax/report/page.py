"""A report as one HTML file, which needs no network and holds no script."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from polyrelax import __version__
from polyrelax.api.result import Result
from polyrelax.formats.files import FilePath, write_text
from polyrelax.formats.points import read_point
from polyrelax.model.errors import UsageError
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.problem import Problem, require_problem
from polyrelax.model.text import escaped, html_table, number
from polyrelax.report.markup import mathematics
from polyrelax.report.multipliers import sensitivities_as_stated, slacks_and_multipliers
from polyrelax.report.progress import route_rows
from polyrelax.report.text import comparison_notes, comparison_rows
from polyrelax.run.algebraic_judge import AlgebraicJudge

FORMAT_VERSION = 1

_SHOWN_ROWS = 200
_MEANINGS = {
    "optimal": "The point is feasible, and the bound proves that none is better by more than the gap.",
    "feasible": "The point is feasible. A better one may exist, but none beyond the bound.",
    "infeasible": "No point satisfies the constraints.",
    "unbounded": "The objective improves without limit.",
    "unknown": "",
}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #18181b }
body { max-width: 54rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin-bottom: .3rem; overflow-wrap: anywhere }
h2 { font-size: 1.1rem; margin-top: 2rem; border-bottom: 1px solid #e4e4e7 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .15rem 1.4rem .15rem 0; text-align: left; vertical-align: baseline }
th { border-bottom: 1px solid #a1a1aa; font-weight: 600 }
.model td:first-child { white-space: nowrap } math { font-size: 1.1em }
.note, figcaption, footer { color: #52525b; font-size: .87rem }
.status { padding: .15rem .6rem; border-radius: 1rem; background: #fef3c7; font-weight: 600 }
.optimal { background: #dcfce7 } .infeasible, .unbounded { background: #fee2e2 }
figure { margin: 1rem 0 } img { width: 100%; max-width: 40rem } footer { margin-top: 3rem }
"""


def require_plotting() -> None:
    if find_spec("matplotlib") is None:
        raise UsageError('a report needs Matplotlib: add it with pip install ".[plot]"')


def write_report(problem: Problem, result: Result | Mapping[str, Any], path: FilePath) -> None:
    """Writes the report of what `solve` or `compare` has returned."""
    require_problem(problem)
    if not isinstance(result, Result) and not (isinstance(result, Mapping) and "relaxations" in result):
        raise UsageError("a report is of what solve or compare has returned")
    require_plotting()
    from polyrelax.report import plots

    numeric, title = NumericProblem(problem), escaped(problem.name or "model")
    with np.errstate(all="ignore"):
        body = _solution(numeric, result) if isinstance(result, Result) else _comparison(problem, result)
        sections = [*body, "<h2>Structure</h2>", plots.sparsity(numeric)]
    write_text(
        path,
        f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="polyrelax report, format version {FORMAT_VERSION}">
<link rel="icon" href="data:,"><title>{title}</title><style>{_STYLE}</style></head>
<body><h1>{title}</h1>
{chr(10).join(sections)}
<footer>Made by polyrelax {__version__}.</footer></body></html>
""",
    )


def _limited(rows: list[tuple[str, ...]]) -> str:
    hidden = len(rows) - 1 - _SHOWN_ROWS
    more = f"<p class='note'>And {hidden:,} more.</p>" if hidden > 0 else ""
    return html_table(rows[: _SHOWN_ROWS + 1]) + more


def _solution(numeric: NumericProblem, result: Result) -> Iterator[str]:
    from polyrelax.report import plots

    problem = numeric.problem
    yield f"<p><span class='status {result.status}'>{result.status}</span> {_MEANINGS[result.status]}</p>"
    yield html_table(result.summary()[1:], has_header=False) + f"<p>{escaped(result.message)}</p>"
    points = np.array(
        [[value for _, value in sorted(read_point(problem, point).items())] for point in result.minimizers]
    )
    if result.minimizers:
        yield "<h2>Answer</h2>" + _limited(result.point_rows())
    if len(problem.own_names) <= 2:
        yield plots.landscape(numeric, points.reshape(-1, numeric.size))
    yield "<h2>Model</h2>" + mathematics(problem)
    if result.minimizers and problem.stated.constraints:
        yield "<h2>Constraints</h2>" + _constraints(numeric, points[0], result.minimizers[0])
    if result.history:
        yield "<h2>Progress</h2>" + plots.progress(result.history, result.seconds)
    if result.routes:
        yield "<h2>Routes</h2>" + html_table(route_rows(result.routes))


def _constraints(numeric: NumericProblem, point: Any, named: Mapping[str, Any]) -> str:
    problem, count, idle = numeric.problem, None, set[int]()
    if problem.algebraic is None:
        slacks, multipliers = slacks_and_multipliers(numeric, point)
    else:
        numeric, point = NumericProblem(problem.stated), AlgebraicJudge(problem.algebraic).values(point)
        slacks, found = slacks_and_multipliers(numeric, point)[0], sensitivities_as_stated(problem, named)
        multipliers = None if found is None else found[0]
        count, conditions = problem.algebraic.statement.typed_rows, problem.algebraic.statement.conditions
        idle = {index for index, condition in conditions.items() if not condition.evaluate(point.tolist())}
    rows: list[tuple[str, ...]] = [("constraint", "value", "slack", "multiplier")]
    for index, value in enumerate(numeric.values(point)[1:][:count].tolist()):
        multiplier = "-" if multipliers is None else f"{multipliers[index]:.6g}"
        side = min((ends[index + 1] for ends in numeric.sides), key=lambda end: abs(end - value))
        cells = f"{value if slacks[index] else side:.8g}", f"{slacks[index]:.6g}", multiplier
        if index in idle:
            cells = f"{value:.8g}", "switched off", "0"
        rows.append((numeric.problem.constraint_label(index), *cells))
    note = (
        "No multipliers exist here: the point is not stationary, or its active constraints are degenerate."
        if multipliers is None
        else "A multiplier is the change in the optimal value per unit rise of the constraint's active side, "
        "at the first point and with discrete variables held. If the active constraints depend on each "
        "other, these are one choice of many."
    )
    return f"{_limited(rows)}<p class='note'>{note}</p>"


def _comparison(problem: Problem, comparison: Mapping[str, Any]) -> Iterator[str]:
    from polyrelax.report import plots

    if comparison["objective"] is not None:
        yield f"<p>Gaps are to the value {number(comparison['objective'])}, which local search found.</p>"
    yield html_table(comparison_rows(comparison))
    yield from (f"<p class='note'>{escaped(note)}</p>" for note in comparison_notes(comparison))
    yield plots.bound_against_time(comparison)
    yield "<h2>Model</h2>" + mathematics(problem)
