"""A relaxation as a CVXPY problem."""

from __future__ import annotations

from typing import Any

import cvxpy

from polyrelax.conic.cvxpy_adapter import cone_constraints
from polyrelax.model.problem import Problem, Sense, require_problem
from polyrelax.settings import Settings
from polyrelax.strategy.exact_relaxation import build_program


def to_cvxpy(problem: Problem, relaxation: str = "sdp", **options: Any) -> Any:
    """The `cvxpy.Problem` that `bound` would solve with these options, in the problem's own sense.

    Its variable "x" holds the problem's variables in order, and "lifted" all others.
    """
    require_problem(problem)
    program = build_program(problem, Settings.of(relaxation=relaxation, **options))
    size = len(problem.variables)
    unknown = cvxpy.Variable(size, name="x")
    if len(program.cost) > size:
        unknown = cvxpy.hstack([unknown, cvxpy.Variable(len(program.cost) - size, name="lifted")])
    value = program.cost @ unknown + program.offset
    objective = cvxpy.Minimize(value) if problem.sense is Sense.MINIMIZE else cvxpy.Maximize(-value)
    return cvxpy.Problem(objective, [constraint for constraint, _ in cone_constraints(program, unknown)])
