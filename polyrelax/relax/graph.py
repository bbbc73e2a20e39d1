"""The weighted graph of a QCQP, and what it says of the relaxations (Graphs, Theorems 1, 2, 4, 5 and 6).

Node 0 is the constant, so a linear term is an edge to it. A variable that is in no product is no node: it
keeps its relaxed value. The weights of an edge (i, j) are the c of its terms Re(c x_i conj(x_j)), in the
objective and in each constraint written as "at most zero".
"""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

from polyrelax.model.arrays import Indices
from polyrelax.model.caching import cached_property
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Kind
from polyrelax.model.qcqp import QCQP
from polyrelax.relax.forest import Edge, Forest, edges_of
from polyrelax.relax.lifting import Lifting

_ANGLE_TOLERANCE = 1e-9
_SHOWN_NODES = 12


@dataclass(frozen=True)
class Exactness:
    """`rank` is 1 if the SOCP is exact, 2 if the SDP has a solution of rank two, and otherwise None.

    `edge` or `cycle` names what breaks exactness; "1" is the constant.
    """

    rank: int | None
    theorem: int | None
    reason: str
    edge: list[str] | None = None
    cycle: list[str] | None = None


@dataclass
class WeightedGraph:
    qcqp: QCQP
    node: Indices
    partner: Indices
    weights: dict[Edge, list[complex]] = field(default_factory=dict)
    # Why the theorems do not speak of this model at all.
    obstacle: str | None = None

    def is_complex(self, edge: Edge) -> bool:
        return bool(self.partner[edge[1]] != edge[1])

    def name(self, node: int) -> str:
        name = self.qcqp.problem.variables[node - 1].name if node else "1"
        return name[3:-1] if self.partner[node] != node else name

    @cached_property
    def forest(self) -> Forest:
        return Forest(self.weights)

    @cached_property
    def directions(self) -> dict[Edge, complex | None]:
        """For each edge, a unit number d with Re(c d) <= 0 for all its weights, if they are sign definite."""
        return {edge: _direction(weights, self.is_complex(edge)) for edge, weights in self.weights.items()}

    @cached_property
    def cycles(self) -> list[list[int]] | None:
        """The cycles, if no two of them share an edge."""
        seen: set[Edge] = set()
        cycles = []
        for chord in self.forest.chords:
            cycles.append(cycle := self.forest.cycle(*chord))
            if not seen.isdisjoint(edges := edges_of(cycle)):
                return None
            seen.update(edges)
        return cycles


def _direction(weights: list[complex], is_complex: bool) -> complex | None:
    if not is_complex:
        signs = {weight.real > 0 for weight in weights}
        return None if len(signs) > 1 else -1 if signs.pop() else 1
    # The weights lie in a half-plane if there is a gap of half a turn between two neighbours.
    angles = sorted(map(cmath.phase, weights))
    gap, start = max(
        (after - before, before)
        for before, after in zip(angles, [*angles[1:], angles[0] + math.tau], strict=True)
    )
    return cmath.exp(-1j * (start + gap / 2)) if gap >= math.pi - _ANGLE_TOLERANCE else None


def weighted_graph(qcqp: QCQP) -> WeightedGraph:
    lifting, problem = Lifting(qcqp), qcqp.problem
    graph = WeightedGraph(qcqp, *lifting.complex_nodes())
    is_node = np.isin(graph.node, graph.node[qcqp.curved_variables])
    is_node[1:] |= qcqp.discrete
    rows: list[tuple[Polynomial, tuple[int, ...], str]] = [(problem.objective, (1,), "the objective")]
    for number, row in enumerate(problem.constraints):
        signs = (1,) * (row.upper < math.inf) + (-1,) * (row.lower > -math.inf)
        rows.append((row.body, signs, problem.constraint_label(number)))
    for index in np.flatnonzero(is_node[1:]).tolist():
        variable = problem.variables[index]
        if variable.kind is Kind.INTEGER or (variable.is_bounded and graph.partner[index + 1] != index + 1):
            graph.obstacle = (
                f"'{variable.name}' is {'an integer' if variable.is_discrete else 'bounded on its own'}"
            )
        # Two bounds are the one constraint x^2 - (lower + upper) x + lower * upper <= 0.
        slope = (
            -(variable.lower + variable.upper)
            if variable.is_bounded
            else (variable.upper < math.inf) - (variable.lower > -math.inf)
        )
        rows.append((Polynomial({(index,): slope}), (1, -1) if variable.kind is Kind.BINARY else (1,), ""))
    nodes, partners, wanted = graph.node.tolist(), graph.partner.tolist(), is_node.tolist()
    for polynomial, signs, label in rows:
        found = _row_weights(polynomial, nodes, partners, wanted)
        if found is None:
            graph.obstacle = f"{label} is not a Hermitian form in the complex variables"
        for edge, weight in (found or {}).items():
            if weight and signs:
                graph.weights.setdefault(edge, []).extend(sign * weight for sign in signs)
    return graph


def _row_weights(
    polynomial: Polynomial, node: list[int], partner: list[int], is_node: list[bool]
) -> dict[Edge, complex] | None:
    """None if a complex variable occurs in another way than in abs2(z), Re(c z) and Re(c z conj(w))."""
    weights: dict[Edge, complex] = {}
    terms = polynomial.terms
    for monomial, coefficient in terms.items():
        i, j = (0, 0, *(variable + 1 for variable in monomial))[-2:]
        if not (j and is_node[j]):
            continue
        is_imaginary = node[i] != i, node[j] != j
        if i and (partner[i] != i or partner[j] != j):
            # Multiplying all variables by the imaginary unit must leave the product as it is.
            twin = terms.get(tuple(sorted((partner[i] - 1, partner[j] - 1))), 0)
            expected = coefficient if is_imaginary[0] == is_imaginary[1] else -coefficient
            if (
                partner[i] == i
                or partner[j] == j
                or abs(float(twin - expected)) > 1e-12 * abs(float(expected))
            ):
                return None
            if is_imaginary[0]:
                continue
        if node[i] != node[j]:
            # Re(c z conj(w)) has c.real on re(z) re(w), and c.imag on re(z) im(w).
            weight = float(coefficient) * (1j if is_imaginary[1] else 1)
            weights[node[i], node[j]] = weights.get((node[i], node[j]), 0) + weight
    return weights


def exactness(graph: WeightedGraph) -> Exactness:
    if graph.obstacle:
        return Exactness(None, None, f"The theorems do not apply: {graph.obstacle}.")
    has_complex = any(map(graph.is_complex, graph.weights))
    edge = next((edge for edge, direction in graph.directions.items() if direction is None), None)
    cycle = None if edge else _broken_cycle(graph)
    if edge is None and cycle is None:
        if has_complex:
            return Exactness(
                1, 6, "The SOCP is exact: no cycle is complex, and all weight sets are sign definite."
            )
        return Exactness(
            1,
            2,
            "The SOCP is exact: each edge has one sign, and each cycle an even number of positive edges.",
        )
    names = [graph.name(node) for node in edge or cycle or ()]
    shown = " - ".join(names[:_SHOWN_NODES]) + " - ..." * (len(names) > _SHOWN_NODES)
    fault = (
        f"the weights of the edge {shown} are not sign definite"
        if edge
        else f"the cycle {shown} has complex edges"
        if graph.is_complex(edges_of(cycle or [])[0])
        else f"the cycle {shown} has an odd number of positive edges"
    )
    rank, theorem, more = None, None, ""
    cycles = None if has_complex else graph.cycles
    if cycles is not None and all(
        graph.directions[e] is not None for cycle in cycles for e in edges_of(cycle)
    ):
        rank, theorem, more = 2, 5 if cycles else 4, " The SDP has a solution of rank two at most."
    return Exactness(
        rank,
        theorem,
        f"The SOCP need not be exact: {fault}.{more}",
        *((names, None) if edge else (None, names)),
    )


def _broken_cycle(graph: WeightedGraph) -> list[int] | None:
    """Signs are chosen along the forest so that each edge gets its direction; a chord may disagree."""
    forest, directions = graph.forest, graph.directions
    signs: dict[int, complex] = {}
    for node in forest.order:
        parent = forest.parent.get(node)
        signs[node] = (
            1 if parent is None else signs[parent] * (directions[min(parent, node), max(parent, node)] or 1)
        )
    for i, j in forest.chords:
        if graph.is_complex((i, j)) or signs[i] * signs[j] != directions[i, j]:
            return forest.cycle(i, j)
    return None
