"""What each command finds, as text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from polyrelax.api.result import SHOWN_MINIMIZERS, BoundResult, Result
from polyrelax.model.text import number, percent, printable, table

if TYPE_CHECKING:
    from polyrelax.api.recovery import Recovered

_SHOWN_VARIABLES = 200
_SHOWN_SIZES = 6
_SHOWN_MONOMIALS = 12


def point_lines(points: list[Mapping[str, Any]]) -> list[str]:
    """One line a variable, one column a point."""
    names = list(points[0])
    rows = [
        (printable(name), "=", *(number(point[name]) for point in points))
        for name in names[:_SHOWN_VARIABLES]
    ]
    hidden = len(names) - _SHOWN_VARIABLES
    return table(rows, "  ") + ([f"  ... and {hidden} more; --json gives them all"] if hidden > 0 else [])


def as_text(result: Result | BoundResult) -> str:
    lines = table(result.summary())
    if result.message:
        lines += ["", printable(result.message)]
    if isinstance(result, Result) and result.minimizers:
        count = len(result.minimizers)
        shown = f", the first {SHOWN_MINIMIZERS} shown" if count > SHOWN_MINIMIZERS else ""
        lines += [""] if count == 1 else ["", f"{count} points reach this value{shown}:"]
        lines += point_lines(list(result.minimizers[:SHOWN_MINIMIZERS]))
    return "\n".join(lines) + "\n"


def recovered_text(recovered: Recovered) -> str:
    rows: list[tuple[str, ...]] = [("status", recovered.status)]
    if recovered.objective is not None and recovered.max_violation is not None:
        rows.append(("objective", f"{number(recovered.objective)} ({recovered.sense})"))
        rows.append(("violation", f"{recovered.max_violation:.2g}"))
    lines = table(rows) + ["", printable(recovered.message)] * bool(recovered.message)
    if recovered.violations:
        broken = [
            (
                printable(entry["name"]) + " (bounds or kind)" * (entry["kind"] == "variable"),
                "is not defined"
                if entry["kind"] == "domain"
                else "overflows"
                if entry["violation"] is None
                else f"by {entry['violation']:.3g}",
            )
            for entry in recovered.violations[:_SHOWN_VARIABLES]
        ]
        lines += ["", f"{len(recovered.violations)} violated:", *table(list(broken), "  ")]
    return "\n".join([*lines, "", *point_lines([recovered.variables]), ""])


def _abridged(parts: list[str], most: int) -> str:
    return ", ".join(parts[:most] + ["..."] * (len(parts) > most))


def _sizes(tally: list[dict[str, int]]) -> str:
    return _abridged([f"{entry['count']} of {entry['size']:,}" for entry in tally], _SHOWN_SIZES) or "none"


def _cell(value: Any) -> str:
    return "-" if value is None else ("no", "yes")[value] if isinstance(value, bool) else f"{value:.6g}"


def _defined(texts: Mapping[str, str]) -> str:
    parts = [f"{name} = {printable(text)}" for name, text in texts.items()]
    return f"{len(texts)}: {_abridged(parts, _SHOWN_MONOMIALS)}" if texts else "0"


def inspection_text(findings: Mapping[str, Any]) -> str:
    kinds = ", ".join(f"{count} {kind}" for kind, count in findings["kinds"].items())
    if findings["complex_variables"]:
        kinds += f", with the parts of {findings['complex_variables']} complex"
    rows: list[tuple[str, ...]] = [
        ("variables", f"{findings['variables']} ({kinds}); {findings['unbounded_variables']} lack a bound"),
        ("constraints", f"{findings['constraints']}, of which {findings['equalities']} equalities"),
        ("degree", f"{findings['degree']}, in {findings['terms']} terms"),
        *[("algebraic variables", _defined(findings["algebraic_variables"]))]
        * bool(findings["algebraic_variables"]),
        ("monomial variables", _defined(findings["monomial_variables"])),
        ("products", f"{findings['products']} in the QCQP"),
        ("sdp blocks", _sizes(findings["sdp_blocks"])),
    ]
    if findings["matrix_rows"]:
        rows.append(("matrix rows", _sizes(findings["matrix_rows"])))
    orders = [
        (str(entry["order"]), *(_sizes(entry[key]) for key in ("dense_blocks", "cliques", "sparse_blocks")))
        for entry in findings["lasserre"]
    ]
    lines = [
        *table(rows),
        "",
        *table([("order", "dense blocks", "cliques", "blocks on the cliques"), *orders]),
        "",
    ]
    theorem = findings["exactness"]["theorem"]
    lines.append(
        printable(findings["exactness"]["reason"]) + (f" (Graphs, Theorem {theorem})" if theorem else "")
    )
    if findings.get("low_rank"):
        solution = findings["low_rank"]
        lines += ["", f"A solution of rank {solution['rank']}, with the bound {_cell(solution['bound'])}:"]
        values = solution["variables"]
        columns = (
            [values]
            if solution["rank"] == 1
            else [{name: pair[k] for name, pair in values.items()} for k in (0, 1)]
        )
        lines += point_lines(columns)
    if findings["point"]:
        lines += ["", *_regularity_lines(findings["point"])]
    return "\n".join([*lines, ""])


def _regularity_lines(point: Mapping[str, Any]) -> list[str]:
    def marked(key: str, value: Any) -> str:
        return _cell(value) + " (estimate)" * (key in point["estimates"] and value is not None)

    titles = {
        "licq": "LICQ",
        "generalized_licq": "generalized LICQ",
        "distance": "distance to feasible",
        "singularity": "singularity",
    }
    rows: list[tuple[str, ...]] = [("at the point", "original", "quadratized")]
    for key, title in titles.items():
        rows.append(
            (title, *(marked(f"{side}.{key}", point[side][key]) for side in ("original", "quadratized")))
        )
    for key in ("pencil_norm_1", "pencil_norm_2", "sufficient_eta"):
        rows.append((key.replace("_", " "), "", marked(key, point[key])))
    state = (
        "feasible"
        if point["feasible"]
        else f"not feasible: it violates the model by {_cell(point['max_violation'])}"
    )
    return [
        *table(rows),
        "",
        f"The point is {state}. The estimates of distance, norms and eta are from above.",
    ]


def size_text(size: Mapping[str, int] | None) -> str:
    if size is None:
        return "-"
    block = f", block {size['largest_block']}" if size["largest_block"] else ""
    return f"{size['variables']} x {size['rows']}{block}"


def comparison_rows(comparison: Mapping[str, Any]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        ("relaxation", "cuts", "bound", "kind", "gap", "variables x rows", "seconds")
    ]
    for entry in comparison["relaxations"]:
        rows.append(
            (
                entry["relaxation"],
                ",".join(entry["cuts"]) or "none",
                entry["status"] if entry["bound"] is None else f"{entry['bound']:.8g}",
                entry["bound_kind"] or "-",
                percent(entry["gap"]),
                size_text(entry["size"]),
                f"{entry['seconds']:.2f}",
            )
        )
    return rows


def comparison_notes(comparison: Mapping[str, Any]) -> list[str]:
    entries = (entry for entry in comparison["relaxations"] if entry["status"] != "unbounded")
    return [
        f"{entry['relaxation']}: {printable(entry['message']).removeprefix(entry['relaxation'] + ' ')}"
        for entry in entries
        if entry["message"]
    ]


def comparison_text(comparison: Mapping[str, Any]) -> str:
    value = comparison["objective"]
    found = (
        "No feasible point was found" if value is None else f"Gaps are to the value {number(value)}, found"
    )
    lines = [*table(comparison_rows(comparison)), "", f"{found} by local search ({comparison['sense']})."]
    return "\n".join([*lines, *comparison_notes(comparison), ""])
