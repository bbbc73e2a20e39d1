"""Chooses how a result is proved again for its certificate, and writes that."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from polyrelax.api.result import BoundResult, Result, Status
from polyrelax.conic.safe.bounds import BoundKind
from polyrelax.formats.files import write_text
from polyrelax.methods.conic_trees.dense import DenseBounder
from polyrelax.model.deadline import Deadline
from polyrelax.model.errors import LimitError
from polyrelax.model.limits import MAX_EXACT_BITS
from polyrelax.model.problem import Problem
from polyrelax.model.settings import Settings
from polyrelax.presolve.dominance import objective_grid
from polyrelax.presolve.shapes import is_cornered
from polyrelax.proof.checker.document import Rejected
from polyrelax.proof.elimination import proof_by_elimination
from polyrelax.proof.provers import DenseProver, LiftedProver, MomentProver, Prover
from polyrelax.proof.tree import NoProof, ProofTree, checked_certificate
from polyrelax.relax.choice import choose_relaxation
from polyrelax.run.findings import Progress, relative_gap
from polyrelax.run.supervisor import supervise

_Result = TypeVar("_Result", Result, BoundResult)

# The others have variables or a basis of their own, which no fact of the model describes.
CERTIFIABLE = ("lp", "dd", "parabolic", "socp", "minors", "cycle-sdp", "sdp", "dnn", "lasserre")
_SMALLEST_DENSE = 12
_LARGEST_DENSE = 1000
_QUICK_SECONDS = 0.3
_ROUNDED = (
    "The certificate is for the model's numbers as rounded, so the result is not exact; a proof of the "
    f"model as typed needs numbers of at most {MAX_EXACT_BITS} bits, and exponents such as (1/3) "
    "written as fractions."
)


def certify_solution(
    problem: Problem,
    result: Result,
    settings: Settings,
    deadline: Deadline,
    progress: Callable[[Progress], None] | None,
) -> Result:
    def report(leaves: int) -> None:
        if progress is not None:
            source = f"certificate: {leaves} leaves"
            progress(Progress(deadline.elapsed, result.objective, result.bound, result.gap, source))

    def build() -> tuple[str, float]:
        if result.bound is None and result.status is not Status.INFEASIBLE:
            raise NoProof("there is no bound to prove")
        report(1)
        if nodes := proof_by_elimination(problem.as_minimization(), 0.5 * deadline.remaining):
            with suppress(Rejected, LimitError):
                text, bound = checked_certificate(problem, [], nodes)
                # Bounds on a substituted variable are left out, and may have mattered.
                if bound >= _wanted(result, settings):
                    return text, bound
        tree, sign = ProofTree(problem, deadline), problem.sense.sign
        target = math.inf if result.bound is None else sign * result.bound
        if result.objective is not None and result.status is Status.OPTIMAL:
            target = sign * result.objective - 0.7 * settings.tolerance(result.objective)
        target = objective_grid(tree.numeric.problem).threshold(target)
        tree.shave_root(target)
        best: tuple[float, Prover] | None = None
        for prover, may_branch in _provers(tree, settings, deadline):
            if tree.root_bound >= target or deadline.expired:
                break
            bound = tree.try_at_root(prover, target, deadline.share(0.6))
            if may_branch and (best is None or bound > best[0]):
                best = bound, prover
        if best is not None and tree.root.box.is_finite:
            tree.grow(best[1], target, report)
        return tree.certificate()

    certified = _certified(problem, result, settings, deadline, build)
    if certified.objective is None or certified.bound is None:
        return certified
    return replace(certified, gap=relative_gap(certified.objective, certified.bound, settings.unit))


def _provers(tree: ProofTree, settings: Settings, deadline: Deadline) -> Iterator[tuple[Prover, bool]]:
    """Each with whether it is quick enough for the nodes of a tree."""
    numeric, qcqp = tree.numeric, tree.quadratization.qcqp
    degree, is_finite = numeric.problem.degree, tree.root.box.is_finite
    is_dense = degree == 2 and is_finite and _SMALLEST_DENSE < qcqp.size <= _LARGEST_DENSE
    is_dense = is_dense and (qcqp.size <= 150 or len(numeric.monomials) > 2 * qcqp.size)
    if is_dense and not is_cornered(numeric.within(tree.root.box)):
        yield DenseProver(DenseBounder(qcqp, np.zeros(qcqp.size, bool), largest_set=3)), True
        return
    lowest, seconds = max(2, (degree + 1) // 2), min(deadline.remaining, 600)
    if degree > 2:
        yield MomentProver(numeric, lowest, settings, seconds=_QUICK_SECONDS), True
    yield LiftedProver(tree.quadratization, *choose_relaxation(qcqp, 0.3 * seconds), settings), True
    if degree > 1 and not is_finite:
        yield MomentProver(numeric, 1, settings, seconds=0.3 * seconds), False
    for order in range(lowest, lowest + 3) if degree > 1 else ():
        share = (
            0.5 * seconds if order == lowest and degree > 2 and not numeric.discrete.any() else _QUICK_SECONDS
        )
        yield MomentProver(numeric, order, settings, seconds=share), order == lowest and numeric.size <= 4


def certify_bound(
    problem: Problem, result: BoundResult, settings: Settings, deadline: Deadline
) -> BoundResult:
    def build() -> tuple[str, float]:
        if result.status not in (Status.BOUNDED, Status.INFEASIBLE):
            raise NoProof("there is no bound to prove")
        if result.relaxation not in CERTIFIABLE or settings.basis != "standard":
            raise NoProof(f"there are proofs for {', '.join(CERTIFIABLE)} only, in the standard basis")
        tree = ProofTree(problem, deadline)
        prover: Prover = LiftedProver(
            tree.quadratization, result.relaxation, result.cuts, settings, written=True
        )
        if result.relaxation == "lasserre":
            prover = MomentProver(tree.numeric, settings.order, settings, result.cuts, written=True)
        if tree.root_bound < math.inf:
            tree.try_at_root(prover, math.inf, deadline.share(0.7))
        return tree.certificate()

    return _certified(problem, result, settings, deadline, build)


def _wanted(result: Result | BoundResult, settings: Settings) -> float:
    """The least bound on the minimized objective that bears the result out."""
    is_optimal = isinstance(result, Result) and result.status is Status.OPTIMAL
    reference = result.objective if isinstance(result, Result) and is_optimal else result.bound
    if reference is None or result.sense is None:
        return math.inf
    return result.sense.sign * reference - settings.tolerance(reference)


def _certified(
    problem: Problem,
    result: _Result,
    settings: Settings,
    deadline: Deadline,
    build: Callable[[], tuple[str, float]],
) -> _Result:
    """The result takes the certificate's bound, unless that would cost it its status or much of its bound."""
    outcomes: list[tuple[str, float] | str] = []

    def work() -> None:
        try:
            outcomes.append(build())
        except (NoProof, LimitError) as reason:
            outcomes.append(f"{reason}.")

    stop_reason = "time was up." if deadline.expired else supervise(work, deadline)
    result = replace(result, seconds=deadline.elapsed)

    def noted(note: str) -> _Result:
        return replace(result, message=f"{result.message} {note}".strip())

    if not outcomes or isinstance(outcome := outcomes[0], str):
        return noted(f"No certificate was written: {outcomes[0] if outcomes else str(stop_reason).lower()}")
    assert settings.certificate is not None and result.sense is not None
    (text, proved), sign = outcome, result.sense.sign
    objective = result.objective if isinstance(result, Result) else None
    if proved == math.inf and objective is not None:
        return noted(
            "No certificate was written: in exact arithmetic the model has no point, only within tolerance."
        )
    write_text(settings.certificate, text)
    result = replace(result, certificate=settings.certificate)
    if problem.is_rounded:
        return noted(_ROUNDED)
    if proved == math.inf:
        return replace(result, status=Status.INFEASIBLE, bound=None, bound_kind=BoundKind.EXACT)
    if objective is not None and proved > sign * objective + settings.tolerance(objective):
        return noted(
            f"The certificate proves the bound {sign * proved:.10g}, which this point passes: it meets the "
            "model within tolerance, but not in exact arithmetic."
        )
    if proved >= _wanted(result, settings):
        proved = proved if objective is None else min(proved, sign * objective)
        return replace(result, bound=sign * proved + 0.0, bound_kind=BoundKind.EXACT)
    advice = "more time" if deadline.remaining < deadline.elapsed else "tighter bounds on the variables"
    return noted(
        f"The certificate proves only the weaker bound {sign * proved:.10g}; {advice} may improve it."
    )
