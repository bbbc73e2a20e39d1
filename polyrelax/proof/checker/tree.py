"""The box that holds every feasible point, the tree that covers it, and the bound that its leaves prove."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from fractions import Fraction
from typing import Any

from polyrelax.formats.files import FilePath, source_name
from polyrelax.model.errors import LimitError, ModelError, Place
from polyrelax.model.limits import MAX_EXACT_BITS
from polyrelax.model.problem import Kind, Problem, Variable, require_problem
from polyrelax.proof.checker import document
from polyrelax.proof.checker.document import Rejected, fields, index, number, typed
from polyrelax.proof.checker.leaf import leaf_bound
from polyrelax.proof.checker.model import Model, exact_end
from polyrelax.proof.checker.polynomials import End, Interval, Monomial, Scaled, negated

FORMAT = "polyrelax certificate"
# Version 2 adds leaves that eliminate. A file has the lowest version that it needs.
FORMAT_VERSION = 2


@dataclass(frozen=True, kw_only=True)
class Verification:
    """`status` is "bounded", "infeasible" or "rejected". `bound` is `exact_bound`, rounded safely."""

    status: str
    sense: str
    bound: float | None = None
    bound_kind: str | None = None
    exact_bound: str | None = None
    leaves: int = 0
    message: str = ""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"format_version": 1}


def verify(problem: Problem, path: FilePath) -> Verification:
    """Checks a certificate. A problem of which reading has changed a number is refused."""
    require_problem(problem)
    if problem.is_rounded:
        # A claim that holds for the doubles may be false for the numbers as typed.
        raise LimitError(
            "this model's numbers were rounded as it was read, so no proof about it is exact; "
            f"keep each number within {MAX_EXACT_BITS} bits, and write an exponent of a third as (1/3)"
        )
    (content, length), sign = document.load(path), problem.sense.sign
    try:
        if typed(content, dict, "a certificate").get("format") != FORMAT:
            raise ModelError("this is not a polyrelax certificate")
        if content.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise ModelError(f"this release reads certificates up to format version {FORMAT_VERSION}")
        claim = (
            math.inf
            if content.get("bound") == "infeasible"
            else sign * number(content.get("bound"), "the bound")
        )
        if typed(content.get("sense"), str, "the sense") != problem.sense:
            raise Rejected(f"the certificate is not for a model to {problem.sense}")
        proved, leaves = proved_bound(Model(problem, length), content)
        if proved < claim:
            raise Rejected(
                f"the leaves prove only the bound {sign * rounded_down(proved)}, not what is claimed"
            )
    except Rejected as rejection:
        return Verification(status="rejected", sense=problem.sense, message=f"Rejected: {rejection}.")
    except ModelError as error:
        raise type(error)(error.message, Place(source_name(path))) from None
    if claim == math.inf:
        return Verification(status="infeasible", sense=problem.sense, bound_kind="exact", leaves=leaves)
    shown = sign * rounded_down(claim) + 0.0
    return Verification(
        status="bounded",
        sense=problem.sense,
        bound=shown if math.isfinite(shown) else None,
        bound_kind="exact",
        exact_bound=str(sign * claim),
        leaves=leaves,
    )


def rounded_down(value: End) -> float:
    if not -1e300 < value < 1e300:
        return -math.inf if value < 0 else 1e300
    return float(value) if float(value) <= value else math.nextafter(float(value), -math.inf)


def narrowed(variable: Variable, lower: End, upper: End) -> Interval:
    """The ends move inward to values that the variable can take."""
    if variable.is_discrete:
        lower = lower if isinstance(lower, float) else Fraction(math.ceil(lower))
        upper = upper if isinstance(upper, float) else Fraction(math.floor(upper))
    if variable.kind is Kind.SPIN:
        return lower or Fraction(1), upper or Fraction(-1)
    return lower, upper


def declared_box(problem: Problem) -> list[Interval]:
    return [narrowed(v, exact_end(v.lower), exact_end(v.upper)) for v in problem.variables]


def floor_of_power(
    model: Model, box: Sequence[Interval], side: Scaled, power: Monomial, weight: Fraction
) -> End:
    """Where a side is not negative, weight * power is at least weight * power - side."""
    algebra = model.algebra
    return algebra.least_value(algebra.sum([algebra.polynomial({power: weight}), negated(side)]), box)


def apply_step(model: Model, box: list[Interval], step: Any) -> None:
    """From weight * x^k >= weight * limit^k to a bound on x."""
    fact, power, weight, limit = fields(step, range(4, 5), "a step")
    kind, which = fields(fact, range(2, 3), "the fact of a step")
    if kind not in ("above", "below"):
        raise ModelError("the fact of a step is above or below")
    power = document.monomial(power, model.size)
    weight, limit = number(weight, "a weight"), number(limit, "a limit")
    is_even = len(power) % 2 == 0
    if len(set(power)) != 1 or not weight or (is_even and (weight > 0 or limit < 0)):
        raise Rejected("a step does not have the form of a bound on one variable")
    model.algebra.spend(1, len(power) * max(abs(limit.numerator), limit.denominator).bit_length())
    if weight * limit ** len(power) > floor_of_power(model, box, model.side(kind, which), power, weight):
        raise Rejected(f"the step to the bound {rounded_down(limit)} on variable {power[0]} does not follow")
    lower, upper = box[power[0]]
    lower = max(lower, -limit) if is_even else max(lower, limit) if weight > 0 else lower
    upper = min(upper, limit) if weight < 0 else upper
    box[power[0]] = narrowed(model.problem.variables[power[0]], lower, upper)


def proved_bound(model: Model, content: dict[str, Any]) -> tuple[End, int]:
    """The least bound of the leaves, and their number. The nodes are listed in preorder."""
    variables, box = model.problem.variables, declared_box(model.problem)
    for step in typed(content.get("steps", []), list, "steps"):
        apply_step(model, box, step)
    pending, bounds = [box], list[End]()
    for node in typed(content.get("tree"), list, "the tree"):
        if not pending:
            raise Rejected("the tree has more nodes than its splits make")
        box = pending.pop()
        if "split" in typed(node, dict, "a node"):
            model.algebra.spend(4 * model.size)
            v, at = index(node["split"], model.size, "variable"), number(node.get("at"), "a split point")
            (lower, upper), left, right = box[v], box, list(box)
            after = Fraction(math.floor(at) + 1) if variables[v].is_discrete else at
            left[v], right[v] = (
                narrowed(variables[v], lower, min(upper, at)),
                narrowed(variables[v], max(lower, after), upper),
            )
            pending += [right, left]
        else:
            if content.get("format_version") == 1:
                node.pop("eliminate", None)
            bounds.append(
                math.inf if any(lower > upper for lower, upper in box) else leaf_bound(model, box, node)
            )
    if pending:
        raise Rejected("the leaves do not cover the box")
    return _on_grid(model, min(bounds)), len(bounds)


def _on_grid(model: Model, bound: End) -> End:
    """An objective in discrete variables takes only values that differ by multiples of one step."""
    terms, denominator = model.objective
    kinds = {model.problem.variables[variable].kind for monomial in terms for variable in monomial}
    if isinstance(bound, float) or not kinds or Kind.REAL in kinds:
        return bound
    step, base = math.gcd(*(c for monomial, c in terms.items() if monomial)), terms.get((), 0)
    if kinds == {Kind.SPIN}:
        step, base = 2 * step, sum(terms.values())
    return Fraction(base + step * math.ceil((bound * denominator - base) / step), denominator)
