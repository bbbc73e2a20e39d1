import itertools
import pickle
import random

import numpy as np
import pytest
from scipy import sparse

import polyrelax
from polyrelax.conic.builder import Forms
from polyrelax.methods.annealing.coolings import Annealer
from polyrelax.methods.linear.bounder import LinearBounder
from polyrelax.model.deadline import Deadline
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.settings import Settings
from polyrelax.quadratize import quadratize
from polyrelax.relax.cuts import odd_cycle
from polyrelax.relax.lifting import Lifting
from polyrelax.relax.outer import Outer
from polyrelax.tree.node import Node
from polyrelax.tree.pseudo_costs import PseudoCosts
from polyrelax.tree.statistics import TreeStatistics
from polyrelax.tree.tasks import Job, Task
from tests.helpers import disagreement, outside_optimum

pytestmark = pytest.mark.usefixtures("clock")


def sparse_model(seed, size, cubic_terms=0):
    """A ring with chords, over binaries, spins and one integer that no cycle may use."""
    rng = random.Random(seed)
    kinds = ["integer in [-1, 1]", *rng.choices(["binary", "spin"], k=size - 1)]
    factors = [(i, (i + 1) % size) for i in range(size)] + [(i,) for i in range(0, size, 3)]
    factors += [rng.sample(range(size), count) for count in [2] * (size // 2) + [3] * cubic_terms]
    terms = [f"{rng.choice([-3, -2, 2, 3]):+}*" + "*".join(f"x{i}" for i in term) for term in factors]
    declarations = "".join(f"var x{i} {kind}\n" for i, kind in enumerate(kinds))
    return polyrelax.loads(f"{declarations}min {' '.join(terms)}")


def torus(side):
    cells = np.arange(side * side).reshape(side, side)
    return np.tile(cells.ravel(), 2), np.concatenate([np.roll(cells, 1, axis).ravel() for axis in (0, 1)])


@pytest.mark.parametrize("seed", range(10))
def test_odd_cycles_cut_off_the_given_point_and_no_feasible_one(seed):
    qcqp, generator = quadratize(sparse_model(seed, 9)).qcqp, np.random.default_rng(seed)
    lifting = Lifting(qcqp)
    keys = np.union1d(np.arange(1, lifting.order), lifting.rows.key)
    first, second = np.divmod(keys, lifting.order)
    # At the centre of the box, with each product at an end of its McCormick range.
    box, found = lifting.box, []
    centre, radius = box.flat_point(), box.width / 2
    for signs in generator.choice([-1, 1], (6, len(keys))):
        relaxed = centre[first] * centre[second] + signs * radius[first] * radius[second]
        found.append(odd_cycle.separate(lifting, keys, relaxed, generator, Deadline()))
        assert (found[-1].values(keys, relaxed) < 0).all()
    cuts = Forms.stack(found)
    assert cuts.count
    values = [{"binary": (0, 1), "spin": (-1, 1)}.get(v.kind, (-1, 0, 1)) for v in qcqp.problem.variables]
    points = np.array(list(itertools.product([1], *values)), float)
    matrix, constants = cuts.matrix(keys)
    assert (
        list(((points[:, first] * points[:, second]) @ matrix.T + constants).min(axis=0)) == [0] * cuts.count
    )


@pytest.mark.parametrize("length", [5, 9, 21])
def test_the_root_lp_knows_that_an_odd_ring_keeps_one_edge_uncut(length):
    edges = "".join(f"{i + 1} {(i + 1) % length + 1} 1\n" for i in range(length))
    qcqp = quadratize(polyrelax.loads(f"{length} {length}\n{edges}", "maxcut").as_minimization()).qcqp
    evaluation = LinearBounder(Outer(qcqp)).evaluate(Node(qcqp.implied_box), np.inf, Deadline())
    assert evaluation.bound == pytest.approx(1 - length)


@pytest.mark.parametrize("seed", range(12))
def test_the_lp_tree_agrees_on_sparse_two_valued_models(seed):
    problem = sparse_model(seed, 10, cubic_terms=seed % 3)
    result = polyrelax.solve(problem, method="global", relaxation="lp", workers=1, polish=False)
    assert disagreement(problem, result, outside_optimum(problem)) is None


def test_annealing_finds_a_planted_ground_state_and_keeps_fixed_spins():
    generator, (first, second) = np.random.default_rng(0), torus(12)
    planted = generator.choice([-1.0, 1.0], 144)
    graph = sparse.csr_array((-planted[first] * planted[second], (first, second)), shape=(144, 144))
    graph = graph + graph.T
    numeric = NumericProblem(polyrelax.from_matrices(graph, kinds="spin"))
    box = numeric.box.copy()
    box.lower[0] = box.upper[0] = planted[0]
    starts = generator.choice([-1.0, 1.0], (8, 144))
    cooled = np.array(
        [Annealer(numeric).cool(start, box, 30, 1.0, generator, Deadline()) for start in starts]
    )
    assert (cooled[:, 0] == planted[0]).all() and (cooled == planted).all(axis=1).any()


def spin_glass():
    generator, (first, second) = np.random.default_rng(1), torus(14)
    weights = generator.choice([-1, 1], len(first))
    edges = "".join(f"{i + 1} {j + 1} {w}\n" for i, j, w in zip(first, second, weights, strict=True))
    return polyrelax.loads(f"196 {len(first)}\n{edges}", "maxcut")


def test_a_spin_glass_on_a_grid_is_proved():
    result = polyrelax.solve(spin_glass(), workers=1)
    # SCIP proves this value.
    assert (result.status, result.objective) == ("optimal", 148)


def test_a_task_does_not_depend_on_the_tasks_before_it():
    problem = spin_glass().as_minimization()
    qcqp = quadratize(problem).qcqp
    root, bounder = Node(qcqp.implied_box), LinearBounder(Outer(qcqp))
    bounder.evaluate(root, np.inf, Deadline())
    payload = pickle.dumps(
        Job(problem, problem, Settings(method="global"), np.inf, np.zeros(196, bool), bounder)
    )
    first, second = (
        Task([root], TreeStatistics(PseudoCosts.empty(196), work=1.0), np.inf, 1, 1e-6, np.inf).run(payload)
        for _ in range(2)
    )
    assert first.statistics.heuristic_work == pytest.approx(second.statistics.heuristic_work)
    assert list(first.point) == list(second.point)
