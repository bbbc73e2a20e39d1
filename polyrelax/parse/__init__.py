"""The .poly language: text to `Problem`.

`scanner` cuts the text into tokens, `layout` groups them into statements, `parser` turns a statement
into the trees of `syntax`, and `builder` runs it with the `evaluator`.
"""

from polyrelax.model.problem import Problem
from polyrelax.parse.builder import ProblemBuilder
from polyrelax.parse.layout import split_statements
from polyrelax.parse.parser import parse_statement
from polyrelax.parse.source import Source

__all__ = ["parse_poly"]


def parse_poly(text: str, source: str = "<string>") -> Problem:
    """Reads a model. Bad input raises `ModelError`, with `source` as the file name in its place."""
    document = Source(source, text)
    builder = ProblemBuilder(document)
    for tokens in split_statements(document):
        builder.run(parse_statement(tokens, document))
    return builder.finish()
