"""The outer approximation with its cones kept whole, for an interior-point method."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from polyrelax.conic.fill import factoring_operations
from polyrelax.conic.program import ConeProgram, Cones
from polyrelax.model.intervals import Box
from polyrelax.relax.outer.approximation import Outer

# Rows this short are eliminated early, and add little fill.
_SHORT_ROW = 3


def as_cone_program(outer: Outer, box: Box) -> ConeProgram:
    """w^2 <= p q is |(2w, p - q)| <= p + q."""
    (envelopes, ends), ranges = outer.envelopes(box, *outer.slots(outer.needs)), outer.ranges(box)
    # A product keeps to its range by its envelopes or its cone.
    own = sparse.eye_array(outer.size, format="csr")[: outer.qcqp.size]
    rows = sparse.csr_array(sparse.vstack([outer.matrix, envelopes, own], format="csr"))
    lower, upper = outer.sides.join(ends).join(box)
    equal = np.flatnonzero(lower == upper)
    above, below = (np.flatnonzero((lower != upper) & (np.abs(end) < 1e9)) for end in (lower, upper))
    count, turn = len(outer.cones), np.array([[0.0, 1, 1], [0, 1, -1], [2, 0, 0]])
    cones = sparse.csr_array(sparse.kron(sparse.eye_array(count), turn) @ outer.cones.forms)
    return ConeProgram(
        outer.cost,
        outer.offset,
        sparse.csc_array(sparse.vstack([rows[equal], rows[above], -rows[below], cones[:, :-1]])),
        np.concatenate([-lower[equal], -lower[above], upper[below], cones[:, [-1]].toarray().ravel()]),
        Cones(len(equal), len(above) + len(below), (3,) * count),
        ranges,
    )


def factoring_cost(outer: Outer) -> float:
    """Operations in one step. A product goes first, and joins its factors and the rows that hold it."""
    size, count = outer.qcqp.size, len(outer.first)
    rows = sparse.csr_array(sparse.vstack([outer.matrix, outer.cones.forms[:, :-1]], format="csr"))
    rows = abs(rows[np.diff(rows.indptr) > _SHORT_ROW])
    places = np.append(outer.first, outer.second), np.tile(np.arange(count), 2)
    factors = sparse.csr_array((np.ones(2 * count), places), shape=(size, outer.size - size))
    holders = sparse.csr_array(sparse.vstack([factors, rows[:, size:]], format="csr"))
    direct = sparse.vstack([sparse.csr_array((size, size)), rows[:, :size]])
    links = sparse.hstack([direct, sparse.csr_array((holders.shape[0], rows.shape[0]))])
    return factoring_operations(sparse.csr_array(holders @ holders.T + links))
