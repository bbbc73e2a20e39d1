"""The .poly language: text to `Problem`.

`scanner` cuts the text into tokens, `layout` groups them into statements, `parser` turns a statement
into the trees of `syntax`, and `builder` runs it with the `evaluator`. Long sums that are written out skip
the tokens and trees: `plain_text` takes them apart, and `plain_sums` expands them.
"""

from collections.abc import Mapping
from typing import Any

from polyrelax.host.collector import cycles_left_alone
from polyrelax.model.problem import Problem
from polyrelax.parse.builder import ProblemBuilder
from polyrelax.parse.evaluator import Loader
from polyrelax.parse.overrides import read_overrides
from polyrelax.parse.parser import statements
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
    with cycles_left_alone():
        for statement in statements(document):
            builder.run(statement)
        return builder.finish()
