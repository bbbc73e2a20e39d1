"""Node bounds by one dense SDP with McCormick, RLT and triangle cuts, solved by splitting."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from polyrelax.conic.engines.projection import LOW_RANK_ORDER
from polyrelax.conic.engines.splitting import Face, Splitting
from polyrelax.conic.program import pack, packed_positions
from polyrelax.methods.conic_trees.dense_cuts import Cuts
from polyrelax.methods.conic_trees.unit_box import UnitBox
from polyrelax.model.arrays import Floats, Indices, Mask
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.moments import Distribution
from polyrelax.model.problem import Kind
from polyrelax.model.qcqp import QCQP
from polyrelax.tree.node import Bounder, BoundListener, Evaluation, Node

# The lengths of rows, which set their weights in the splitting.
_DIAGONAL_LENGTH = 3.0
_ROW_LENGTH = 2.0
_STEPS_PER_ROUND = 30
_MOST_ROUNDS = 66
# A node is branched once this many more rounds at the present pace would not prune it.
_PATIENCE = 4.7
_ROOT_PATIENCE = 20.0
_SLACK_CUT = 0.04


@dataclass(frozen=True)
class _Warm:
    """A solution in terms that do not depend on the box, or on the scales that go with it."""

    lifted: Floats
    row_multipliers: Floats
    diagonal_multipliers: Floats
    codes: Indices
    cut_multipliers: Floats

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in vars(self).values())


class DenseBounder(Bounder):
    """`at_ends` marks the variables that may be assumed to lie at an end of their range."""

    name = "sdp with cuts"
    dives = False

    def __init__(self, qcqp: QCQP, at_ends: Mask, largest_set: int = 7) -> None:
        self.qcqp, self.at_ends, self.largest_set = qcqp, at_ends, largest_set
        numeric, order = qcqp.numeric, qcqp.size + 1
        self.root_work = 150 * (1e-4 + 1e-7 * order**2)
        self.is_spin = qcqp.of_kind(Kind.SPIN)
        curved = numeric.term_row[qcqp.factors[0][numeric.term_monomial] > 0]
        linear = np.setdiff1d(np.arange(1, numeric.row_count), curved)
        is_equation = (numeric.sides.lower == numeric.sides.upper)[linear]
        self.equations, self.inequalities = linear[is_equation], linear[~is_equation]
        self._listener: BoundListener | None = None

    def on_root_bound(self, listener: BoundListener) -> None:
        self._listener = listener

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_listener": None}

    def evaluate(self, node: Node, level: float, deadline: Deadline) -> Evaluation:
        if not node.box.is_finite or not (node.box.lower < node.box.upper).any():
            return Evaluation(-np.inf)
        return self.solve(node, level, deadline)[0]

    def solve(self, node: Node, level: float, deadline: Deadline) -> tuple[Evaluation, NodeProgram]:
        program = NodeProgram(self, node.box, node.warm)
        deadline.spend(program.set_up_work)
        target = (min(level, program.ceiling) - program.offset) / program.scale
        patience = _PATIENCE if node.warm else _ROOT_PATIENCE
        bounds: list[float] = []
        while True:
            program.solver.advance(_STEPS_PER_ROUND, deadline)
            bound, slack = program.solver.bound()
            bounds.append(max([bound, *bounds[-1:]]))
            if not node.depth and self._listener is not None:
                self._listener(bounds[-1] * program.scale + program.offset, True)
            if bounds[-1] >= target or len(bounds) == _MOST_ROUNDS or deadline.expired or bound == -np.inf:
                break
            estimate = float(program.cost @ program.solver.packed)
            gap = target - bounds[-1] if np.isfinite(level) else 0.02 * (abs(bounds[-1]) + 1)
            if len(bounds) > 2 and (bounds[-1] - bounds[-3]) / 2 * patience < gap:
                is_settled = abs(estimate - bounds[-1]) < 0.7 * gap
                if is_settled or (len(bounds) > 12 and (bounds[-1] - bounds[-9]) * patience < gap):
                    break
            deadline.spend(program.renew_cuts())
        value = bounds[-1] * program.scale + program.offset
        if value > program.ceiling:
            return Evaluation(np.inf), program
        if bounds[-1] >= target or bound == -np.inf:
            return Evaluation(value), program
        return program.evaluation(value, slack, (level - program.offset) / program.scale - bound), program


class NodeProgram:
    """Its rows are the model's, the diagonal, and then the cuts."""

    def __init__(self, bounder: DenseBounder, box: Box, warm: _Warm | None) -> None:
        numeric = bounder.qcqp.numeric
        self._box, self.frame = box, UnitBox(bounder.qcqp, box)
        frame, order = self.frame, self.frame.order
        cost = frame.rows[[0]].toarray().ravel()
        self.scale = float(np.linalg.norm(cost)) / order or 1.0
        self.cost, constant = cost / self.scale, numeric.offset + float(frame.constants[0])
        margin = float(frame.rounding[0]) + 1e-15 * abs(numeric.offset)
        self.offset = constant - margin
        self.ceiling = constant + margin + float(np.abs(cost) @ frame.weights) + 0.01 * self.scale
        self.face: Face | None = frame.face(bounder.equations)
        self.cuts = Cuts(frame, self._inequalities(bounder), bounder.largest_set)
        self.set_up_work = 2e-3 + 6e-8 * len(numeric.term_row)

        lengths = np.diff(frame.rows.indptr)
        self._norms = np.sqrt(np.asarray(frame.rows.power(2).sum(axis=1))) / _ROW_LENGTH
        self._rows = np.flatnonzero((lengths > 0) & (np.arange(len(lengths)) > 0))
        scaled = sparse.csr_array(sparse.diags_array(1 / self._norms[self._rows]) @ frame.rows[self._rows])
        diagonal = sparse.csr_array(
            (np.full(order, _DIAGONAL_LENGTH), np.diag(packed_positions(order)), np.arange(order + 1)),
            shape=(order, len(cost)),
        )
        self._shared = sparse.csr_array(sparse.vstack([scaled, diagonal], format="csr"))
        self._sides = Box(*(end[self._rows] / self._norms[self._rows] for end in frame.sides)).join(
            Box(
                _DIAGONAL_LENGTH * self._least_squares(bounder),
                np.full(order, _DIAGONAL_LENGTH * (1 + 1e-12)),
            )
        )
        self.solver = Splitting(order, self.cost, self.face, np.zeros(len(cost)))
        self._start(warm)

    def _inequalities(self, bounder: DenseBounder) -> Floats:
        frame, forms = self.frame, [np.zeros((0, self.frame.order))]
        # For each form, its row and whether it is that row's upper side.
        self.inequality_sides: list[tuple[int, bool]] = []
        for sign, sides in zip((1.0, -1.0), bounder.qcqp.numeric.sides, strict=True):
            if len(rows := bounder.inequalities[np.isfinite(sides[bounder.inequalities])]):
                forms.append(sign * frame.affine(rows, sides[rows] - sign * frame.rounding[rows]))
                self.inequality_sides += [(row, sign < 0) for row in rows.tolist()]
        return np.vstack(forms)

    def _least_squares(self, bounder: DenseBounder) -> Floats:
        """The least value of each t^2: 1 at the ends of a range, and more than 0 between two integers."""
        members, width = self.frame.members[1:] - 1, self._box.width
        is_pair = bounder.at_ends | bounder.is_spin | (bounder.qcqp.discrete & (width == 1))
        least = np.where(
            is_pair,
            1.0,
            np.where(bounder.qcqp.discrete & (width % 2 == 1), 1 / np.maximum(width, 1) ** 2, -np.inf),
        )
        rounding = 1e-14 * (1 + self._box.magnitude[members] / width[members])
        return np.concatenate([[1.0], least[members] - rounding])

    def _start(self, warm: _Warm | None) -> None:
        frame, solver = self.frame, self.solver
        if warm is None:
            self._codes = np.zeros(0, np.int64)
            matrix, multipliers = np.eye(frame.order), np.zeros(len(self._sides.lower))
        else:
            kept = self.cuts.usable(warm.codes)
            self._codes, factor = warm.codes[kept], frame.from_model(warm.lifted)
            matrix = factor @ factor.T
            own = warm.row_multipliers[self._rows] * self._norms[self._rows]
            parts = own, warm.diagonal_multipliers[frame.members], warm.cut_multipliers[kept]
            multipliers = np.concatenate(parts) / self.scale
        packed = pack(matrix)
        rows, sides = self._with_cuts()
        values = sides.clip(rows @ packed)
        ends = np.where(multipliers > 0, sides.lower, sides.upper)
        solver.set_rows(
            rows, sides, np.where((multipliers != 0) & np.isfinite(ends), ends - multipliers, values)
        )
        solver.iterate = packed - solver.slack(multipliers) if warm else packed

    def _with_cuts(self) -> tuple[sparse.csr_array, Box]:
        rows, lower = self.cuts.rows(self._codes)
        stacked = sparse.csr_array(sparse.vstack([self._shared, rows], format="csr"))
        return stacked, self._sides.join(Box(lower, np.full(len(lower), np.inf)))

    def renew_cuts(self) -> float:
        """Drops the slack cuts, and adds violated ones with no multiplier yet. Returns the work."""
        solver, shared = self.solver, len(self._sides.lower)
        found, work = self.cuts.violated(solver.factor @ solver.factor.T)
        if not len(new := np.setdiff1d(found, self._codes)):
            return work
        slacks = (solver.row_iterate - solver.sides.lower)[shared:]
        kept = slacks < _SLACK_CUT
        codes = np.concatenate([self._codes[kept], new])
        order = np.argsort(codes)
        self._codes = codes[order]
        rows, sides = self._with_cuts()
        iterate = sides.lower[shared:] + np.concatenate([slacks[kept], np.zeros(len(new))])[order]
        solver.set_rows(rows, sides, np.concatenate([solver.row_iterate[:shared], iterate]))
        return work

    @staticmethod
    def diagonal_weight(multiplier: float) -> float:
        return multiplier * _DIAGONAL_LENGTH

    def _factor(self) -> Floats:
        return self.solver.factor / max(float(np.linalg.norm(self.solver.factor[0])), 1e-9)

    def multipliers(self) -> _Warm:
        frame, solver = self.frame, self.solver
        own, shared = len(self._rows), len(self._sides.lower)
        multipliers = solver.multipliers * self.scale
        row_multipliers, diagonal = np.zeros(frame.rows.shape[0]), np.zeros(len(frame.position))
        row_multipliers[self._rows] = multipliers[:own] / self._norms[self._rows]
        diagonal[frame.members] = multipliers[own:shared]
        active = multipliers[shared:] > 0
        lifted = frame.to_model(self._factor())
        return _Warm(lifted, row_multipliers, diagonal, self._codes[active], multipliers[shared:][active])

    def evaluation(self, bound: float, slack: Floats, room: float) -> Evaluation:
        frame, solver, factor, warm = self.frame, self.solver, self._factor(), self.multipliers()

        point = factor @ factor[0]
        covariance = factor @ factor.T - np.outer(point, point)
        lagrangian = solver.unpacked(self.cost * self.scale - warm.row_multipliers @ frame.rows)
        blame = np.abs(lagrangian * covariance).sum(axis=1)
        errors = np.zeros(len(frame.position))
        errors[frame.members] = (
            blame + 0.01 * blame.mean() * np.diag(covariance) + 1e-12 * np.diag(covariance)
        )
        free, radius = frame.members[1:], frame.radius[frame.members[1:]]
        block = free - 1, covariance[1:, 1:] * np.outer(radius, radius)
        distribution = Distribution((warm.lifted @ factor[0])[1:], np.zeros(len(errors) - 1), [block])
        return Evaluation(bound, True, self._tightened(slack, room), distribution, errors[1:], warm)

    def _tightened(self, slack: Floats, room: float) -> Box:
        """A point below the level has v'Sv <= room for v = (1, t), and |v|^2 <= order: an ellipsoid."""
        frame, order = self.frame, self.frame.order
        if not 0 < room < np.inf or order >= LOW_RANK_ORDER:
            return self._box
        ridge = max(room, 1e-6 * float(np.trace(slack))) / order
        inverse = np.linalg.inv(slack + ridge * np.eye(len(slack)))
        if self.face is not None:
            inverse = self.face.basis @ inverse @ self.face.basis.T
        if not inverse[0, 0] > 0:
            return self._box
        centre = inverse[0, 1:] / inverse[0, 0]
        budget = max((room + ridge * order) * (1 + 1e-6) - 1 / inverse[0, 0], 0.0)
        reach = np.sqrt(budget * np.maximum(np.diag(inverse)[1:] - centre * inverse[0, 1:], 0.0)) + 1e-4
        box, free = self._box.copy(), frame.members[1:]
        box.lower[free - 1] = np.maximum(
            box.lower[free - 1], frame.centre[free] + frame.radius[free] * (centre - reach)
        )
        box.upper[free - 1] = np.minimum(
            box.upper[free - 1], frame.centre[free] + frame.radius[free] * (centre + reach)
        )
        return box
