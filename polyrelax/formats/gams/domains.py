"""The bounds and the integrality that a Solve statement passes to a solver."""

from __future__ import annotations

import math
from collections.abc import Collection

from polyrelax.formats.gams.settings import CONTINUOUS_TYPES, RELAXED_TYPES
from polyrelax.formats.gams.symbols import DeclaredVariable
from polyrelax.formats.reading import Draft, shown
from polyrelax.model.polynomial import Number
from polyrelax.model.problem import Kind, Remark
from polyrelax.parse.source import Source

OLD_INTEGER_CAP = 100
# Pyomo writes this for the missing bound of an integer, to escape that cap.
_STANDS_FOR_INFINITY = 10**100


def add_columns(
    draft: Draft,
    variables: Collection[DeclaredVariable],
    model_type: str,
    int_var_up: int | None,
    source: Source,
) -> list[Remark]:
    """Adds the variables to a draft that has its rows. `int_var_up` is the option, if the file sets it."""
    used = _used_variables(draft) if any(variable.kind is not Kind.REAL for variable in variables) else set()
    uncapped, has_discrete = [], False
    for variable in variables:
        column = draft.columns[draft.column(variable.name, variable.name.lower())]
        column.lower, column.upper, column.at = variable.lower, variable.upper, variable.at
        column.is_semicontinuous = variable.domain.startswith("semi") and not (
            variable.is_relaxed or model_type in RELAXED_TYPES
        )
        if variable.domain.startswith("semi") and not column.is_semicontinuous:
            column.lower = min(column.lower, 0)
        if variable.start is not None:
            draft.start[variable.index] = variable.start
        if variable.kind is Kind.REAL:
            continue
        is_used = variable.index in used
        if variable.kind is Kind.INTEGER:
            if int_var_up == 1 and variable.upper == math.inf:
                column.upper = OLD_INTEGER_CAP
            elif int_var_up != 0 and variable.assigned_upper is None and is_used:
                uncapped.append(variable.index)
            column.lower = -math.inf if column.lower == -_STANDS_FOR_INFINITY else column.lower
            column.upper = math.inf if column.upper == _STANDS_FOR_INFINITY else column.upper
        if variable.is_relaxed or model_type in RELAXED_TYPES:
            continue
        # GAMS drops a variable that is in no equation, so it must not make the model infeasible.
        if not is_used and not _holds_whole_number(column.lower, column.upper):
            continue
        if variable.kind is Kind.BINARY and (column.lower < 0 or column.upper > 1):
            message = f"the binary {shown(variable.name)} has a bound outside [0, 1]; declare it Integer"
            raise source.error(message, variable.at)
        column.kind = variable.kind
        has_discrete |= is_used and column.lower != column.upper
    remarks = []
    if uncapped:
        text = (
            "Integer variables have no upper bound by default. Older versions of GAMS cap them at "
            f"{OLD_INTEGER_CAP}, which may change this result; 'option IntVarUp = 1;' does so too."
        )
        remarks.append(Remark(text, tuple(uncapped), OLD_INTEGER_CAP))
    if has_discrete and model_type in CONTINUOUS_TYPES:
        text = (
            f"The discrete variables stay discrete, though GAMS allows none in {model_type.upper()} models."
        )
        remarks.append(Remark(text))
    return remarks


def _used_variables(draft: Draft) -> set[int]:
    operands = (operand for operation in draft.operations.made for operand in operation.operands)
    parts = (*operands, *(row.body for row in draft.constraints))
    return set[int]().union(*draft.objective, *(part.variables() for part in parts))


def _holds_whole_number(lower: Number, upper: Number) -> bool:
    return math.isinf(lower) or math.ceil(lower) <= upper
