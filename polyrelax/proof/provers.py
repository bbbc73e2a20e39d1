"""Relaxations that can say why their bound on a box holds."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from polyrelax.conic.program import ConeProgram, Effort, Outcome, Solution
from polyrelax.conic.safe.bounds import best_bound, safe_bound
from polyrelax.conic.safe.rays import proves_infeasible
from polyrelax.conic.solvers import ConeSolver
from polyrelax.lasserre import Moments, build_moments, build_system, choose_layout
from polyrelax.methods.conic_trees.dense import DenseBounder
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.moments import Distribution
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Monomial
from polyrelax.model.settings import Settings
from polyrelax.proof.conic import lifted_proof, moment_proof
from polyrelax.proof.dense import dense_proof
from polyrelax.proof.terms import Proof, weighted
from polyrelax.quadratize import Quadratization
from polyrelax.relax import relax
from polyrelax.relax.separation import solve_with_cuts
from polyrelax.tree.node import Evaluation, Node

# Without bounds, this share of the cost is left on the square of each basis monomial, to absorb rounding.
_SLACK = 2e-7


@dataclass(frozen=True)
class Attempt:
    """The proof is made only if the box stays a leaf."""

    evaluation: Evaluation
    proof: Callable[[], Proof]


class Prover(Protocol):
    def attempt(self, node: Node, target: float, deadline: Deadline) -> Attempt | None: ...


def by_intervals(numeric: NumericProblem, box: Box) -> Attempt:
    """The objective's own range, or one row that cannot hold."""
    terms = numeric.term_ranges(numeric.monomials.ranges(box))
    lowest, highest, size = map(numeric.row_sums, (*terms, terms.magnitude))
    margin = 1e-12 * np.where(np.isfinite(size), size, 1e3)
    for kind, misses in (("above", numeric.sides.lower - highest), ("below", lowest - numeric.sides.upper)):
        if len(rows := np.flatnonzero(misses > margin)):
            proof = Proof([weighted([[kind, int(rows[0]) - 1]], 1.0)], is_empty=True)
            return Attempt(Evaluation(np.inf), lambda: proof)  # noqa: B023
    return Attempt(Evaluation(numeric.objective_floor(box)), lambda: Proof([]))


def _with_slack(program: ConeProgram, columns: list[int]) -> ConeProgram:
    cost = program.cost.copy()
    cost[columns] -= _SLACK * (np.abs(cost).max(initial=0) or 1.0)
    return replace(program, cost=cost)


def _solve(program: ConeProgram, solver: str, target: float, deadline: Deadline) -> Solution:
    def is_enough(partial: Solution) -> bool:
        return safe_bound(program, partial.dual) >= target

    return ConeSolver(program, solver, Effort(accuracy=1e-9)).solve(deadline, is_enough=is_enough)


def _attempt(
    program: ConeProgram,
    solution: Solution,
    size: int,
    distribution: Callable[[Floats], Distribution],
    make: Callable[[], Proof],
) -> Attempt | None:
    if solution.outcome is Outcome.INFEASIBLE and proves_infeasible(program, solution.dual):
        return Attempt(Evaluation(np.inf), lambda: replace(make(), is_empty=True))
    if (bound := best_bound(program, solution)) is None or not solution.has_point:
        return None
    found, errors = distribution(solution.primal), np.zeros(size)
    errors[: len(found.variance)] = np.maximum(found.variance, 0.0)
    return Attempt(Evaluation(bound.value, distribution=found, violations=errors), make)


@dataclass(frozen=True)
class MomentProver:
    """`written` keeps the relaxation to the declared bounds, with the box only to correct its bound."""

    numeric: NumericProblem
    order: int | None
    settings: Settings
    cuts: Collection[str] = ("box",)
    seconds: float = np.inf
    written: bool = False

    def attempt(self, node: Node, target: float, deadline: Deadline) -> Attempt | None:
        box = node.box.take(slice(self.numeric.size))
        system = build_system(self.numeric if self.written else self.numeric.within(box), box, self.cuts)
        order = max(self.order or 0, system.lowest_order)
        if (layout := choose_layout(system, order, self.settings.sparsity, self.seconds)) is None:
            return None
        relaxation = build_moments(layout)
        program, basis = relaxation.program, list[Monomial]()
        if not box.is_finite:
            basis = list({a: None for block in layout.blocks if not block.weight.facts for a in block.basis})
            column_of = {monomial: column for column, monomial in enumerate(relaxation.monomials)}
            squares = (system.product(a, a) for a in basis if not box.take(np.array(a, int)).is_finite)
            program = _with_slack(program, [column_of[square] for square in squares])
        solution = _solve(program, self.settings.solver, target, deadline)
        return _attempt(
            program,
            solution,
            len(node.box.lower),
            lambda primal: Moments(relaxation, primal).distribution(),
            lambda: replace(moment_proof(relaxation, solution.dual), basis=basis),
        )


@dataclass(frozen=True)
class LiftedProver:
    quadratization: Quadratization
    cone: str
    cuts: Collection[str]
    settings: Settings
    written: bool = False

    def attempt(self, node: Node, target: float, deadline: Deadline) -> Attempt | None:
        quadratization, within = self.quadratization, None if self.written else node.box
        scalar = replace(self.settings, lifting="scalar")
        relaxation = relax(quadratization.qcqp, self.cone, self.cuts, scalar, known=node.box, within=within)
        basis: list[Monomial] = []
        if not node.box.is_finite:
            variables, columns = relaxation.squares()
            monomials = quadratization.lifted_monomials
            basis = [(), *(monomials[v + 1] for v in variables.tolist())]
            endless = columns[np.isinf(node.box.width[variables])].tolist()
            relaxation = replace(relaxation, program=_with_slack(relaxation.program, endless))
        relaxation, solution = solve_with_cuts(
            relaxation,
            self.cuts,
            lambda program: _solve(program, self.settings.solver, target, deadline),
            deadline,
        )
        return _attempt(
            relaxation.program,
            solution,
            len(node.box.lower),
            relaxation.distribution,
            lambda: replace(lifted_proof(relaxation, quadratization, solution.dual), basis=basis),
        )


@dataclass(frozen=True)
class DenseProver:
    bounder: DenseBounder

    def attempt(self, node: Node, target: float, deadline: Deadline) -> Attempt | None:
        if not (node.box.lower < node.box.upper).any():
            return None
        evaluation, program = self.bounder.solve(node, target, deadline)
        if evaluation.bound == -np.inf:
            return None
        # Made at once, since the program is far larger than its proof. The tree never tightens a box.
        proof = dense_proof(self.bounder, program)
        if evaluation.bound == np.inf and target == np.inf:
            return None
        return Attempt(
            evaluation._replace(bound=min(evaluation.bound, program.ceiling), box=None), lambda: proof
        )
