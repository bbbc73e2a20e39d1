"""The .poly language: text to `Problem`.

`scanner` cuts the text into tokens, `layout` groups them into statements, `parser` turns a statement
into the trees of `syntax`, and `builder` runs it with the `evaluator`.
"""

from collections.abc import Mapping
from typing import Any

from polyrelax.model.problem import Problem
from polyrelax.parse.builder import ProblemBuilder
from polyrelax.parse.evaluator import Loader
from polyrelax.parse.layout import split_statements
from polyrelax.parse.overrides import read_overrides
from polyrelax.parse.parser import parse_statement
from polyrelax.parse.source import Source

__all__ = ["parse_poly"]


def parse_poly(
    text: str, source: str = "<string>", params: Mapping[str, Any] | None = None, load: Loader | None = None
) -> Problem:
    """Reads a model. Bad input raises `ModelError`, with `source` as the file name in its place.

    `params` overrides parameters, and `load` reads the table of a given name.
    """
    document = Source(source, text)
    builder = ProblemBuilder(document, read_overrides(params or {}, load), load)
    for tokens in split_statements(document):
        builder.run(parse_statement(tokens, document))
    return builder.finish()
