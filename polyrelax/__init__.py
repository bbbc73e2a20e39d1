"""Polynomial optimization: the best point, with a bound you can trust.

Each name is imported on first use, so that the command line starts without loading numerics.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "checker": ("verify",),
    "report.page": ("write_report",),
    "formats": ("loads", "read"),
    "interop.convex": ("to_cvxpy",),
    "interop.export": ("dumps", "to_qcqp", "write"),
    "interop.expressions": ("Expression",),
    "interop.functions": ("maximum", "minimum", "norm", "sqrt"),
    "interop.modelling": ("Model",),
    "interop.matrices": ("from_matrices", "to_matrices"),
    "interop.recovery": ("recover",),
    "interop.symbolic": ("from_sympy", "to_sympy"),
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
    "analysis.comparison": ("compare",),
    "analysis.low_rank": ("low_rank",),
    "analysis.inspection": ("inspect",),
    "analysis.bounding": ("bound",),
    "strategy.result": ("BoundResult", "Result", "Status"),
    "strategy.solving": ("solve",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)

if TYPE_CHECKING:
    from polyrelax.analysis.bounding import bound as bound
    from polyrelax.analysis.comparison import compare as compare
    from polyrelax.analysis.inspection import inspect as inspect
    from polyrelax.analysis.low_rank import low_rank as low_rank
    from polyrelax.checker import verify as verify
    from polyrelax.formats import loads as loads
    from polyrelax.formats import read as read
    from polyrelax.interop.convex import to_cvxpy as to_cvxpy
    from polyrelax.interop.export import dumps as dumps
    from polyrelax.interop.export import to_qcqp as to_qcqp
    from polyrelax.interop.export import write as write
    from polyrelax.interop.expressions import Expression as Expression
    from polyrelax.interop.functions import maximum as maximum
    from polyrelax.interop.functions import minimum as minimum
    from polyrelax.interop.functions import norm as norm
    from polyrelax.interop.functions import sqrt as sqrt
    from polyrelax.interop.matrices import from_matrices as from_matrices
    from polyrelax.interop.matrices import to_matrices as to_matrices
    from polyrelax.interop.modelling import Model as Model
    from polyrelax.interop.recovery import recover as recover
    from polyrelax.interop.symbolic import from_sympy as from_sympy
    from polyrelax.interop.symbolic import to_sympy as to_sympy
    from polyrelax.model.errors import LimitError as LimitError
    from polyrelax.model.errors import ModelError as ModelError
    from polyrelax.model.errors import NotApplicable as NotApplicable
    from polyrelax.model.errors import PolyrelaxError as PolyrelaxError
    from polyrelax.model.errors import RouteWarning as RouteWarning
    from polyrelax.model.errors import UsageError as UsageError
    from polyrelax.model.problem import Problem as Problem
    from polyrelax.quadratize import Quadratization as Quadratization
    from polyrelax.report.page import write_report as write_report
    from polyrelax.run.findings import Progress as Progress
    from polyrelax.strategy.result import BoundResult as BoundResult
    from polyrelax.strategy.result import Result as Result
    from polyrelax.strategy.result import Status as Status
    from polyrelax.strategy.solving import solve as solve


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'polyrelax' has no attribute '{name}'")
    return getattr(import_module(f"polyrelax.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
