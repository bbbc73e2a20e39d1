"""Polynomial optimization: the best point, with a bound you can trust.

Each name is imported on first use, so that the command line starts without loading numerics.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "proof.checker": ("verify",),
    "report.page": ("write_report",),
    "formats": ("loads", "read"),
    "api.convex": ("to_cvxpy",),
    "api.export": ("dumps", "to_qcqp", "write"),
    "api.modelling.expressions": ("Expression",),
    "api.modelling.functions": ("maximum", "minimum", "norm", "sqrt"),
    "api.modelling.model": ("Model",),
    "api.matrices": ("from_matrices", "to_matrices"),
    "api.recovery": ("recover",),
    "api.symbolic": ("from_sympy", "to_sympy"),
    "model.errors": (
        "LimitError",
        "ModelError",
        "NotApplicable",
        "PolyrelaxError",
        "RouteWarning",
        "UsageError",
    ),
    "model.problem": ("Problem",),
    "quadratize": ("Quadratization",),
    "run.findings": ("Progress",),
    "api.comparison": ("compare",),
    "api.low_rank": ("low_rank",),
    "api.inspection": ("inspect",),
    "api.bounding": ("bound",),
    "api.result": ("BoundResult", "Result", "Status"),
    "api.solving": ("solve",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)

if TYPE_CHECKING:
    from polyrelax.api.bounding import bound as bound
    from polyrelax.api.comparison import compare as compare
    from polyrelax.api.convex import to_cvxpy as to_cvxpy
    from polyrelax.api.export import dumps as dumps
    from polyrelax.api.export import to_qcqp as to_qcqp
    from polyrelax.api.export import write as write
    from polyrelax.api.inspection import inspect as inspect
    from polyrelax.api.low_rank import low_rank as low_rank
    from polyrelax.api.matrices import from_matrices as from_matrices
    from polyrelax.api.matrices import to_matrices as to_matrices
    from polyrelax.api.modelling.expressions import Expression as Expression
    from polyrelax.api.modelling.functions import maximum as maximum
    from polyrelax.api.modelling.functions import minimum as minimum
    from polyrelax.api.modelling.functions import norm as norm
    from polyrelax.api.modelling.functions import sqrt as sqrt
    from polyrelax.api.modelling.model import Model as Model
    from polyrelax.api.recovery import recover as recover
    from polyrelax.api.result import BoundResult as BoundResult
    from polyrelax.api.result import Result as Result
    from polyrelax.api.result import Status as Status
    from polyrelax.api.solving import solve as solve
    from polyrelax.api.symbolic import from_sympy as from_sympy
    from polyrelax.api.symbolic import to_sympy as to_sympy
    from polyrelax.formats import loads as loads
    from polyrelax.formats import read as read
    from polyrelax.model.errors import LimitError as LimitError
    from polyrelax.model.errors import ModelError as ModelError
    from polyrelax.model.errors import NotApplicable as NotApplicable
    from polyrelax.model.errors import PolyrelaxError as PolyrelaxError
    from polyrelax.model.errors import RouteWarning as RouteWarning
    from polyrelax.model.errors import UsageError as UsageError
    from polyrelax.model.problem import Problem as Problem
    from polyrelax.proof.checker import verify as verify
    from polyrelax.quadratize import Quadratization as Quadratization
    from polyrelax.report.page import write_report as write_report
    from polyrelax.run.findings import Progress as Progress


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'polyrelax' has no attribute '{name}'")
    return getattr(import_module(f"polyrelax.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
