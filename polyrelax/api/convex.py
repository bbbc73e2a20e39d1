"""A relaxation as a CVXPY problem."""

from __future__ import annotations

from typing import Any

import cvxpy
import numpy as np

from polyrelax.api.bounding import build_program, moment_relaxation
from polyrelax.conic.backends.cvxpy import cone_constraints
from polyrelax.model.problem import Problem, Sense, require_problem
from polyrelax.model.settings import Settings


def to_cvxpy(problem: Problem, relaxation: str = "sdp", **options: Any) -> Any:
    """The `cvxpy.Problem` that `bound` would solve with these options, in the problem's own sense.

    Its variable "x" holds the problem's variables in order, and "lifted" all others.
    """
    require_problem(problem)
    settings, size = Settings.of(relaxation=relaxation, **options), len(problem.variables)
    unknown = cvxpy.Variable(size, name="x")
    constraints = []
    if relaxation == "lasserre":
        moments = moment_relaxation(problem.as_minimization(), settings)
        program, frame = moments.program, moments.layout.outline.system.frame
        if len(fixed := np.flatnonzero(frame.scale == 0)):
            constraints.append(unknown[fixed] == frame.shift[fixed])
        unknown = (unknown - frame.shift) / np.where(frame.scale == 0, 1.0, frame.scale)
    else:
        program = build_program(problem, settings)
    if len(program.cost) > size:
        unknown = cvxpy.hstack([unknown, cvxpy.Variable(len(program.cost) - size, name="lifted")])
    cost = program.cost @ unknown + program.offset
    objective = cvxpy.Minimize(cost) if problem.sense is Sense.MINIMIZE else cvxpy.Maximize(-cost)
    return cvxpy.Problem(objective, constraints + [row for row, _ in cone_constraints(program, unknown)])
