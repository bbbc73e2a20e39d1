"""Node bounds by one LP that is changed in place: envelopes follow the box, and cuts come and go."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from polyrelax.conic.backends.highs import LinearAnswer, LinearSolver, Rows, SavedSolver
from polyrelax.conic.linear_kernels import blame, narrow_by_costs, set_envelopes, set_ranges, weigh
from polyrelax.conic.safe.exact_linear import ExactProgram
from polyrelax.conic.safe.rational import Form
from polyrelax.methods.linear.cut_pool import CutPool
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, Indices
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.moments import Distribution
from polyrelax.presolve.propagation import round_inward
from polyrelax.relax.exact_rows import as_form, exact_end
from polyrelax.relax.outer import Outer
from polyrelax.relax.outer.approximation import CORNERS
from polyrelax.tree.node import Evaluation, Node

# Rounds of cuts at the root, at a node with a fractional variable, and at one without.
_ROOT_ROUNDS, _NODE_ROUNDS, _LEAF_ROUNDS = 80, 2, 12
# A round must close this share of the gap, at the root and at a node. The root forgives a few that do not.
_ROOT_GAIN, _NODE_GAIN, _ROOT_STALLS = 0.004, 0.1, 3
# The share by which a cone must be violated: with integers to branch on, with only ranges, and with nothing.
_LOOSE, _FINE, _TIGHT = 2e-3, 2e-6, 1e-7
# Looking for new cuts at nodes may take this share of the work, times the share of such looks that paid.
_SEPARATION_SHARE = 0.3
_POOL_PAUSE = 4
_NEARLY_TIGHT = 0.5
_PROBING_WORK = 0.15
_LOOK_AHEAD_STEPS = 40


class LinearBounder:
    """With `probes`, each node also tightens its nonlinear variables by LP, as the root always does."""

    dives = True

    def __init__(self, outer: Outer, probes: bool = False) -> None:
        self._outer, self._probes, self._size = outer, probes, outer.qcqp.size
        self.name = "lp with bound tightening" if probes else "lp"
        products, self._corners = outer.slots(outer.needs)
        self._first, self._second, self._products = outer.first[products], outer.second[products], products
        self.envelope_count = len(products)
        rows = len(products) + outer.matrix.shape[0]
        self.root_work = 0.005 + 0.5 * rows * costs.simplex_step(rows, outer.matrix.nnz + 3 * len(products))
        self._solver: LinearSolver | None = None
        self._saved: tuple[SavedSolver, CutPool, Floats, Floats] | None = None
        # Hears of each round of cuts at the root, which on a large model may be all that there is time for.
        self.on_root_bound: Callable[[float, bool], None] | None = None
        self.relaxed: Floats | None = None
        self.is_solved, self._separates = False, True
        self._is_safe, self._is_mixed = True, bool(outer.qcqp.discrete.any())
        self._moved = np.empty(max(outer.size, len(products)), np.int64)
        self._no_variance = np.zeros(self._size)
        self._separation_work, self._looks, self._paid_looks, self._pool_wait = 0.0, 4, 1, 0

    def __getstate__(self) -> dict[str, Any]:
        if self._solver is None:
            return vars(self)
        return vars(self) | {
            "_solver": None,
            "on_root_bound": None,
            "_saved": (self._solver.saved(), self._cuts, self._a, self._b),
        }

    def restart(self) -> None:
        """In a worker, goes back to the state in which it was sent, so that no task depends on another."""
        if self._saved is None:
            self._solver = None
            return
        solver, cuts, a, b = self._saved
        self._solver, self._cuts, self._a, self._b = solver.restored(), cuts.copy(), a.copy(), b.copy()
        self._moved = self._moved.copy()
        self._separation_work, self._looks, self._paid_looks, self._pool_wait = 0.0, 4, 1, 0

    def solve_root(
        self, level: float, deadline: Deadline, report: Callable[[float, bool], None], near: Floats | None
    ) -> None:
        """With tangents and stored cuts only, which is what an MILP needs. The first are those `near`."""
        box, self.on_root_bound = self._outer.qcqp.implied_box, report
        solver = self._prepare(box, deadline)
        if near is not None and len(self._outer.cones):
            self._cuts.add(solver, self._outer.cones.tangents(near, -_NEARLY_TIGHT))
        self._separates = False
        self.relaxed = self._solved(solver, box, self._target(level), 0, deadline).primal
        self.is_solved, self.on_root_bound, self._separates = True, None, True

    def cuts(self) -> Rows:
        assert self._solver is not None
        first = self._cuts.first_row
        return Rows.of(self._solver.matrix[first:], self._solver.sides.lower[first:])

    def copy(self, probes: bool) -> LinearBounder:
        """Goes on from the same LP, basis and cuts."""
        other = LinearBounder(self._outer, probes)
        vars(other).update(self.__getstate__(), _probes=probes, name=other.name, root_work=0.0)
        other.restart()
        return other

    def _prepare(self, box: Box, deadline: Deadline) -> LinearSolver:
        outer, count = self._outer, len(self._products)
        columns = np.column_stack([self._first, self._second, self._size + self._products])
        is_entry = np.column_stack([np.ones(count, bool), self._first != self._second, np.ones(count, bool)])
        starts = np.append(0, np.cumsum(is_entry.sum(axis=1)))
        envelopes = sparse.csr_array(
            (np.ones(starts[-1]), columns[is_entry], starts), shape=(count, outer.size)
        )
        matrix = sparse.csr_array(sparse.vstack([outer.matrix, envelopes], format="csr"))
        sides = outer.sides.join(Box(np.full(count, -np.inf), np.full(count, np.inf)))
        self._a, self._b = np.full(count, np.nan), np.full(count, np.nan)
        self._is_pair = outer.qcqp.discrete & (box.width <= 1)
        self._set_envelopes(box, matrix.indptr.astype(np.int64), matrix.data, sides)
        self._solver = solver = LinearSolver(matrix, sides, outer.ranges(box), outer.cost)
        self._cuts = CutPool(outer, box, deadline)
        self._cuts.first_row = solver.row_count
        for rows in outer.first_tangents(box):
            self._cuts.add(solver, rows)
        deadline.spend(costs.assembly(matrix.nnz))
        return solver

    def _set_envelopes(self, box: Box, starts: Indices, values: Floats, sides: Box) -> Indices:
        first_row, slots = (
            self._outer.matrix.shape[0],
            (self._first, self._second, self._corners, self._is_pair),
        )
        count = set_envelopes(first_row, *slots, *box, self._a, self._b, starts, values, *sides, self._moved)
        return np.asarray(first_row + self._moved[:count])

    def _move_to(self, solver: LinearSolver, box: Box, deadline: Deadline) -> None:
        if count := set_ranges(self._outer.first, self._outer.second, *box, *solver.box, self._moved):
            solver.note_bounds(self._moved[:count])
        if len(self._products) and len(
            rows := self._set_envelopes(box, solver.starts, solver.values, solver.sides)
        ):
            solver.note_rows(rows)
            deadline.spend(costs.row_changes(len(rows), len(solver.values)))

    def _exact(self, box: Box) -> ExactProgram | None:
        outer = self._outer
        if not outer.qcqp.is_small or outer.qcqp.implied_box.is_finite or box.is_finite:
            return None
        column_of = {key: column for column, key in enumerate(outer.keys.tolist())}
        problem, order = outer.qcqp.problem, outer.lifting.order

        def row(number: int) -> Form | None:
            if number < len(problem.constraints):
                return as_form(problem.constraints[number].body, order, column_of)
            slot = number - outer.matrix.shape[0]
            if not 0 <= slot < len(self._products) or self._first[slot] == self._second[slot]:
                return None
            i, j, (side_i, side_j) = (
                int(self._first[slot]),
                int(self._second[slot]),
                CORNERS[self._corners[slot]],
            )
            a, b = (
                exact_end(outer.lifting, i, side_i, self._a[slot]),
                exact_end(outer.lifting, j, side_j, self._b[slot]),
            )
            return {i: -b, j: -a, self._size + int(self._products[slot]): 1}

        return ExactProgram(as_form(problem.objective, order, column_of) or {}, row)

    def _with_offset(self, bound: float) -> float:
        return bound + self._outer.offset - 4e-16 * abs(self._outer.offset)

    def _target(self, level: float) -> float:
        offset = self._outer.offset
        return level - offset + 1e-14 * (abs(level) + abs(offset))

    def evaluate(self, node: Node, level: float, deadline: Deadline) -> Evaluation:
        solver, box, target = self._solver or self._prepare(node.box, deadline), node.box, self._target(level)
        answer = self._solved(solver, box, target, node.depth, deadline)
        if (self._probes or not node.depth) and answer.primal is not None and answer.bound < target:
            if (narrower := self._probed(solver, box, answer.primal, target, deadline)) is None:
                return Evaluation(level)
            if narrower is not box:
                answer = self._solved(solver, box := narrower, target, max(node.depth, 1), deadline)
        self._is_safe &= answer.is_safe
        bound = self._with_offset(answer.bound)
        bound = bound if box is node.box else min(bound, level)
        if answer.primal is None or answer.dual is None or answer.bound >= target:
            return Evaluation(bound, answer.is_safe, box)
        moved = None
        if answer.reduced is not None and answer.is_safe and target - answer.bound < math.inf:
            narrower, room = box.copy(), target - answer.bound
            if count := narrow_by_costs(
                answer.reduced, room, self._outer.qcqp.discrete, *narrower, self._moved
            ):
                box, moved = narrower, self._moved[:count].copy()
        errors = self._errors(solver, answer.primal, answer.dual)
        self._cuts.age(solver, answer.dual)
        distribution = Distribution(answer.primal[: self._size], self._no_variance)
        return Evaluation(bound, answer.is_safe, box, distribution, errors, moved=moved)

    def _solved(
        self, solver: LinearSolver, box: Box, target: float, depth: int, deadline: Deadline
    ) -> LinearAnswer:
        """The LP on a box, with rounds of cuts for as long as they pay."""
        self._move_to(solver, box, deadline)
        exact, stalls = self._exact(box), 0
        answer = solver.solve(deadline, exact)
        for done in range(_ROOT_ROUNDS if not depth else _LEAF_ROUNDS):
            if not depth and self.on_root_bound is not None:
                self.on_root_bound(self._with_offset(answer.bound), answer.is_safe and self._is_safe)
            if answer.primal is None or answer.dual is None or answer.bound >= target or deadline.expired:
                break
            looks, primal = self._looks, answer.primal
            if not depth:
                self._cuts.age(solver, answer.dual, oldest=2)
            is_leaf = bool(depth and len(self._outer.cones)) and self._outer.is_leaf(primal)
            if (depth and done >= _NODE_ROUNDS and not is_leaf) or not self._cut(
                solver, primal, depth, done, is_leaf, deadline
            ):
                break
            before, answer = answer, solver.solve(deadline, exact)
            if answer.bound < before.bound and answer.primal is None:
                return before
            gap = min(
                target - before.bound, 1e-9 + abs(before.bound + self._outer.offset) * (1 if depth else 0.3)
            )
            has_paid = not answer.bound - before.bound < (_NODE_GAIN if depth else _ROOT_GAIN) * gap
            self._paid_looks += has_paid and self._looks > looks
            stalls = 0 if has_paid else stalls + 1
            if stalls > (_ROOT_STALLS if (not depth and self._separates) or is_leaf else 0):
                break
        return answer

    def _cut(
        self, solver: LinearSolver, primal: Floats, depth: int, done: int, is_leaf: bool, deadline: Deadline
    ) -> bool:
        cuts, cones, most = self._cuts, self._outer.cones, 20 + self._size
        has_cut = False
        if len(cones):
            deadline.spend(4e-5 + 5e-8 * len(cones))
            loose = _LOOSE if self._is_mixed else _FINE
            share = _TIGHT if is_leaf else loose if depth else 0.05 * loose
            has_cut = cuts.add(solver, cones.tangents(primal, share))
        self._pool_wait -= not done
        if not depth or (not done and self._pool_wait < 0):
            has_stored = cuts.add(
                solver, cuts.violated(primal, most if not depth else 10 + most // 10, deadline)
            )
            # A look that finds nothing is not repeated at once.
            has_cut, self._pool_wait = has_cut or has_stored, 0 if has_stored else _POOL_PAUSE
        allowed = _SEPARATION_SHARE * deadline.spent * self._paid_looks / self._looks
        if self._separates and (not depth or (not done and self._separation_work < allowed)):
            before = deadline.spent
            has_cut |= cuts.add(solver, cuts.separated(primal, most, deadline), is_rare=True)
            self._separation_work += (deadline.spent - before) * bool(depth)
            self._looks += bool(depth)
        return has_cut

    def look_ahead(self, box: Box, deadline: Deadline) -> float:
        """An estimate of the bound on a box, by a few dual steps from the last solution."""
        assert self._solver is not None
        self._move_to(self._solver, box, deadline)
        return self._solver.estimate(deadline, _LOOK_AHEAD_STEPS) + self._outer.offset

    def _probed(
        self, solver: LinearSolver, box: Box, primal: Floats, target: float, deadline: Deadline
    ) -> Box | None:
        """Minimizes and maximizes each nonconvex factor, unless an LP solution was at that bound."""
        outer, size = self._outer, self._size
        if not len(variables := outer.nonconvex_factors[box.width[outer.nonconvex_factors] > 0]):
            return box
        errors = np.zeros(size)
        blame(outer.first, outer.second, outer.needs.ravel(), np.ones(len(outer.first)), primal, errors)
        if has_cutoff := bool(np.isfinite(target) and outer.cost.any()):
            scale = -(2.0 ** -np.frexp(np.abs(outer.cost).max())[1])
            has_cutoff = solver.add_rows(
                Rows.of(sparse.csr_array(scale * outer.cost[None, :]), np.array([scale * target]))
            )
        narrower: Box | None = box.copy()
        reached, limit = np.abs(primal[:size] - np.array(box)) < 1e-6, deadline.after(_PROBING_WORK)
        for variable in variables[np.argsort(-errors[variables], kind="stable")].tolist():
            for end, sign in enumerate((1.0, -1.0)):
                if narrower is None or reached[end, variable] or limit.expired:
                    continue
                solver.set_cost(sign * (np.arange(outer.size) == variable), keeps_point=True)
                answer = solver.solve(limit)
                if answer.is_safe and answer.bound > sign * narrower[end][variable]:
                    narrower[end][variable] = sign * answer.bound
                    if not narrower.lower[variable] <= narrower.upper[variable] or answer.bound == np.inf:
                        narrower = None
                if answer.primal is not None:
                    reached |= np.abs(answer.primal[:size] - np.array(box)) < 1e-6
        solver.set_cost(outer.cost)
        if has_cutoff:
            solver.delete_rows(np.array([solver.row_count - 1]))
        return narrower and round_inward(outer.qcqp.implied_numeric, narrower)

    def _errors(self, solver: LinearSolver, primal: Floats, dual: Floats) -> Floats:
        """Each product's violation, weighted by what the objective and the model's rows pay for it."""
        outer = self._outer
        weights, errors = np.empty(len(outer.first)), np.empty(self._size)
        weigh(
            solver.starts,
            solver.columns,
            solver.values,
            outer.cost,
            dual,
            outer.matrix.shape[0],
            self._size,
            weights,
        )
        blame(outer.first, outer.second, outer.needs.ravel(), weights, primal, errors)
        return errors
