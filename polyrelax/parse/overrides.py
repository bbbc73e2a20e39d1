"""Values for `param`s that are given from outside the model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from polyrelax.model.errors import UsageError
from polyrelax.parse import syntax
from polyrelax.parse.budget import Budget
from polyrelax.parse.evaluator import Evaluator, Loader
from polyrelax.parse.layout import split_statements
from polyrelax.parse.operations import Operations
from polyrelax.parse.parser import parse_statement
from polyrelax.parse.scope import Scope, Value
from polyrelax.parse.source import Source, quoted


def read_overrides(params: Mapping[str, Any], load: Loader | None) -> dict[str, Value]:
    """Each value is a constant expression of the language, or a number, list or array."""
    return {name: _value(name, _as_text(given), load) for name, given in params.items()}


def _as_text(given: Any) -> str:
    given = given.tolist() if hasattr(given, "tolist") else given
    return f"[{', '.join(map(_as_text, given))}]" if isinstance(given, list | tuple) else str(given)


def _value(name: str, text: str, load: Loader | None) -> Value:
    source = Source(f"the value of {quoted(name)}", f"param {name if name.isidentifier() else 'p'} = {text}")
    statements = [parse_statement(tokens, source) for tokens in split_statements(source)]
    if (
        len(statements) > 1
        or not isinstance(statements[0], syntax.Definition)
        or len(statements[0].assignments) > 1
    ):
        raise UsageError(f"the value of {quoted(name)} must be one number or list; repeat --set for more")
    try:
        return Evaluator(source, Scope(source), Operations(Budget()), load).value(
            statements[0].assignments[0][1]
        )
    except RecursionError:
        raise UsageError(f"the value of {quoted(name)} is nested too deeply") from None
