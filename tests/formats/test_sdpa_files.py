"""Relaxations written in SDPA's format, as SDPA reads them."""

import re
import warnings

import cvxpy
import numpy as np
import pytest
import sdpap

import polyrelax
from polyrelax.model.problem import Kind
from tests.helpers import random_problem


def dual_optimum(matrix, sides, cost, cones, _):
    """The greatest b'y with c - A'y in the cones."""
    unknown = cvxpy.Variable(matrix.shape[0])
    slack, start = cost.toarray().ravel() - matrix.T @ unknown, cones.l
    rows = [slack[:start] >= 0] if start else []
    for order in cones.s:
        rows.append(cvxpy.reshape(slack[start : start + order**2], (order, order), order="F") >> 0)
        start += order**2
    assert start == matrix.shape[1]
    return cvxpy.Problem(cvxpy.Maximize(np.ravel(sides.toarray()) @ unknown), rows).solve(solver="CLARABEL")


@pytest.mark.parametrize("relaxation", ["sdp", "parabolic", "socp", "lp", "lasserre"])
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_sdpa_gets_our_bound(tmp_path, relaxation, seed):
    """SDPA's own iterations stop early on some processors, so it only reads, and Clarabel solves."""
    problem, _ = random_problem(seed, degree=3, kinds=[Kind.REAL, Kind.REAL, Kind.BINARY])
    polyrelax.write(problem, path := tmp_path / "m.dat-s", relaxation=relaxation)
    sign, offset = (
        float(re.search(rf"^\* {key} (\S+)", path.read_text(), re.M)[1]) for key in ("sign", "offset")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value = sign * (offset - dual_optimum(*sdpap.importsdpa(str(path))))
    assert value == pytest.approx(polyrelax.bound(problem, relaxation).bound, rel=1e-4, abs=1e-4)
