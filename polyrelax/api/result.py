"""What `solve` and `bound` return. All values are in the user's sense and variables."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from enum import Enum, StrEnum
from typing import Any

import numpy as np

from polyrelax.conic.safe.bounds import BoundKind
from polyrelax.model.complex import named_values
from polyrelax.model.errors import UsageError
from polyrelax.model.problem import Sense
from polyrelax.model.text import escaped, html_table, number, percent, printable
from polyrelax.run.findings import Findings, caveat, relative_gap
from polyrelax.run.supervisor import TIME_LIMIT

RESULT_FORMAT_VERSION = 1
SHOWN_MINIMIZERS = 8
_NOTEBOOK_ROWS = 30
_NAMED_VARIABLES = 3


class Status(StrEnum):
    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    BOUNDED = "bounded"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    UNKNOWN = "unknown"


def _as_json(result: Any) -> dict[str, Any]:
    entries = {name: value for name, value in asdict(result).items() if name != "history"}
    plain = {name: value.value if isinstance(value, Enum) else value for name, value in entries.items()}
    return plain | {"format_version": RESULT_FORMAT_VERSION}


def _summary(
    result: Result | BoundResult, own: list[tuple[str, ...]], objective: float | None
) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("status", str(result.status))]
    if objective is not None:
        rows.append(("objective", f"{number(objective)} ({result.sense})"))
    if result.bound is not None:
        rows.append(("bound", f"{number(result.bound)} ({result.bound_kind})"))
    written = [("certificate", printable(result.certificate))] if result.certificate else []
    return [*rows, *own, *written, ("time", f"{result.seconds:.2f} s")]


@dataclass(frozen=True, kw_only=True)
class Result:
    """docs/results.md defines each field. What is missing or infinite is None."""

    status: Status
    sense: Sense | None
    objective: float | None = None
    bound: float | None = None
    bound_kind: BoundKind | None = None
    gap: float | None = None
    max_violation: float | None = None
    variables: dict[str, Any] | None = None
    minimizers: list[dict[str, Any]] = field(default_factory=list)
    method: str
    seconds: float
    build_seconds: float = 0.0
    message: str = ""
    certificate: str | None = None
    complete: bool = False
    routes: list[dict[str, Any]] = field(default_factory=list, repr=False, compare=False)
    # The seconds, best value and bound at each change.
    history: list[tuple[float, float | None, float | None]] = field(
        default_factory=list, repr=False, compare=False
    )

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return _as_json(self)

    def value(self, expression: Any) -> Any:
        """That of an expression of a `Model` at the best point: an array, or a number."""
        if self.variables is None:
            raise UsageError(f"the status is {self.status}, so there is no point")
        if not hasattr(expression, "evaluate"):
            raise UsageError("value takes an expression of a polyrelax.Model; for a name, use .variables")
        return expression.evaluate(self.variables)

    def summary(self) -> list[tuple[str, ...]]:
        """The rows that the command prints."""
        own: list[tuple[str, ...]] = (
            [] if self.gap is None else [("gap", percent(self.gap) + self._true_gap())]
        )
        if self.max_violation is not None:
            own.append(("violation", f"{self.max_violation:.2g}"))
        return _summary(self, [*own, ("method", self.method)], self.objective)

    def _true_gap(self) -> str:
        """The divisor of `gap` has a floor, which flatters a small objective."""
        if self.objective is None or self.bound is None or not self.gap or abs(self.objective) < 1e-9:
            return ""
        share = abs(1 - self.bound / self.objective)
        return f" ({percent(share)} of the value)" if share > max(1.5 * self.gap, 1e-3) else ""

    def point_rows(self) -> list[tuple[str, ...]]:
        """A header, then one row a variable, with one column a minimizer."""
        points = self.minimizers[:SHOWN_MINIMIZERS]
        titles = ["value"] if len(points) == 1 else [f"point {k}" for k in range(1, len(points) + 1)]
        return [
            ("variable", *titles),
            *((name, *(number(p[name]) for p in points)) for name in self.variables or ()),
        ]

    def _repr_html_(self) -> str:
        rows = self.point_rows()
        more = f"<p>And {len(rows) - 1 - _NOTEBOOK_ROWS:,} more, in .variables</p>" * (
            len(rows) - 1 > _NOTEBOOK_ROWS
        )
        point = html_table(rows[: _NOTEBOOK_ROWS + 1]) + more if self.variables else ""
        return f"{html_table(self.summary(), has_header=False)}<p>{escaped(self.message)}</p>{point}"


@dataclass(frozen=True, kw_only=True)
class BoundResult:
    status: Status
    sense: Sense | None
    bound: float | None = None
    bound_kind: BoundKind | None = None
    seconds: float
    relaxation: str
    cuts: list[str]
    solver: str | None = None
    size: dict[str, int] | None = None
    build_seconds: float = 0.0
    message: str = ""
    certificate: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return _as_json(self)

    def summary(self) -> list[tuple[str, ...]]:
        """The rows that the command prints."""
        return _summary(
            self, [("relaxation", f"{self.relaxation}, cuts {','.join(self.cuts) or 'none'}")], None
        )

    def _repr_html_(self) -> str:
        return f"{html_table(self.summary(), has_header=False)}<p>{escaped(self.message)}</p>"


def conclude(findings: Findings, stop_reason: str | None) -> Result:
    with findings.lock:
        best, bound, sign = findings.best, findings.bound, findings.problem.sense.sign
        status, message = _verdict(findings, stop_reason)
        has_bound = math.isfinite(bound.value) and status not in (Status.INFEASIBLE, Status.UNBOUNDED)
        if status is Status.UNBOUNDED:
            best = None
        points = (
            [
                named_values(findings.given.own_names, candidate.point.tolist())
                for candidate in findings.minimizers
            ]
            if best
            else []
        )
        point, is_unbounded = best.point.tolist() if best else None, status is Status.UNBOUNDED
        of_file = [remark.text for remark in findings.problem.remarks if remark.concerns(point, is_unbounded)]
        method = findings.settings.method
        if method == "auto":
            method = (
                findings.bound_method if status is not Status.FEASIBLE else findings.point_method
            ) or method
        return Result(
            status=status,
            sense=findings.problem.sense,
            objective=sign * best.value + 0.0 if best else None,
            bound=sign * bound.value + 0.0 if has_bound else None,
            bound_kind=bound.kind if has_bound else None,
            gap=relative_gap(best.value, bound.value, best.unit) if best and has_bound else None,
            max_violation=best.violation if best else None,
            variables=points[0] if points else None,
            minimizers=points,
            complete=findings.is_complete and status in (Status.OPTIMAL, Status.INFEASIBLE),
            method=method,
            seconds=findings.deadline.elapsed,
            build_seconds=findings.build_seconds,
            routes=[{"route": name, **asdict(account)} for name, account in findings.accounts.items()],
            history=list(findings.history),
            message=" ".join([message, *findings.remarks, *of_file]).strip(),
        )


def _caveats(findings: Findings) -> Iterator[str]:
    bound, size, settings = findings.bound, abs(findings.value), findings.settings
    if bound.kind is BoundKind.NUMERICAL:
        yield caveat(bound)
    if size > 1e-3 * settings.absolute_gap and findings.value - bound.value > max(settings.gap, 0.01) * size:
        yield f"The value is known only to the --absolute-gap of {settings.absolute_gap:.3g}."


def _verdict(findings: Findings, stop_reason: str | None) -> tuple[Status, str]:
    if findings.unboundedness_proof:
        return Status.UNBOUNDED, findings.unboundedness_proof
    if findings.is_closed:
        return Status.OPTIMAL, " ".join([findings.proof, *_caveats(findings)])
    if findings.best is None and findings.infeasibility_proof:
        return Status.INFEASIBLE, findings.infeasibility_proof
    sentences = [stop_reason] if stop_reason else []
    if findings.best is None:
        sentences.append("No feasible point was found, and none is ruled out.")
        if math.isfinite(findings.least_violation):
            sentences.append(f"The closest one violates the model by {findings.least_violation:.3g}.")
    elif math.isfinite(findings.bound.value):
        sentences.append("The bound does not prove this point optimal.")
        if findings.bound.by_tolerances:
            sentences.append("It is numerical: it rests on the tolerances of HiGHS's MIP solver.")
    else:
        sentences.append("No bound was found.")
        if np.abs(findings.best.point[np.isinf(findings.numeric.box.width)]).max(initial=0) > 1e9:
            sentences.append("The point is very far out, so the model may be unbounded.")
    if (
        divisor := findings.best
        and findings.algebraic_judge
        and findings.algebraic_judge.vanishing(findings.best.point)
    ):
        sentences.append(f"The divisor of {printable(divisor)} is near 0 there, so no point may be best.")
    status = Status.UNKNOWN if findings.best is None else Status.FEASIBLE
    return status, " ".join([*sentences, *_advice(findings, stop_reason)])


def _advice(findings: Findings, stop_reason: str | None) -> Iterator[str]:
    """Only what could change the outcome on this model."""
    is_timed_out, method = stop_reason == TIME_LIMIT, findings.settings.method
    if findings.best is None:
        remedies = (
            ["a start point"]
            + ["a longer --time-limit"] * is_timed_out
            + ["--method auto"] * (method != "auto")
        )
        yield f"Try {' or '.join(remedies)}."
    elif method in ("local", "penalized"):
        yield "--method auto would also seek a proof."
    if (
        (algebraic := findings.given.algebraic)
        and (quotients := algebraic.open_quotients())
        and method != "local"
    ):
        yield f"Bounds that keep the divisor of {printable(quotients[0])} from 0 would help."
    added = set(findings.problem.names[len(findings.given.own_names) :])
    if (names := [name for name in findings.unbounded_names if name not in added]) and method != "local":
        more = f" and {len(names) - _NAMED_VARIABLES:,} more" * (len(names) > _NAMED_VARIABLES)
        yield f"Finite bounds on {printable(', '.join(names[:_NAMED_VARIABLES]))}{more} would help."
