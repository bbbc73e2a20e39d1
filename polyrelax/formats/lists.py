"""Reads the two formats that are plain lists of numbers: BoxQP and max-cut edge lists."""

from __future__ import annotations

import math
from collections.abc import Iterator

from polyrelax.formats.reading import Request, Terms, half
from polyrelax.formats.records import Records
from polyrelax.model.limits import MAX_TERMS, MAX_VARIABLES
from polyrelax.model.polynomial import Number, Polynomial
from polyrelax.model.problem import Kind, Problem, Sense, Variable


def read_boxqp(text: str, request: Request) -> Problem:
    """n, then c, then Q: maximize x'Qx/2 + c'x on [0, 1]^n. Lines may break anywhere."""
    records = Records(text, request, comment_marks="#%!")
    first = records.fields(1, "the number of variables")
    size = records.variable_count(first, "the number of variables", math.isqrt(2 * MAX_TERMS))

    def numbers() -> Iterator[Number]:
        fields, start, left = first, 1, size * (size + 1)
        while True:
            if len(fields) - start > left:
                raise records.error(f"more than the {size} + {size}^2 numbers that n announces", start + left)
            left -= len(fields) - start
            yield from (records.number(fields, field) for field in range(start, len(fields)))
            if not left and records.at_end():
                return
            fields, start = records.fields(1, f"the last {left} numbers of c and Q"), 0

    values = list(numbers())
    terms: Terms = {(i,): values[i] for i in range(size)}
    for i in range(size):
        for j in range(i, size):
            entry = values[size * (i + 1) + j]
            terms[i, j] = half(entry if i == j else entry + values[size * (j + 1) + i])
    variables = tuple(Variable(f"x{i + 1}", 0, 1) for i in range(size))
    return Problem(variables, Polynomial(terms), sense=Sense.MAXIMIZE)


def read_maxcut(text: str, request: Request) -> Problem:
    """n and m, then m lines of two nodes and a weight. An edge is cut if x_i + x_j - 2 x_i x_j is 1."""
    records = Records(text, request, comment_marks="#%!")
    header = records.fields(2, "the numbers of nodes and edges")
    size = records.variable_count(header, "the number of nodes", MAX_VARIABLES)
    count = records.whole(header, 1, "the number of edges", MAX_TERMS - size)
    (firsts, seconds), weights = records.columns(count, (size, size), "an edge")
    records.require_end(f"more edges than the {count} that the first line announces")
    terms: Terms = {}
    for i, j, weight in zip(firsts, seconds, weights, strict=True):
        if i != j:
            for monomial, factor in (((i,), 1), ((j,), 1), ((min(i, j), max(i, j)), -2)):
                terms[monomial] = terms.get(monomial, 0) + factor * weight
    variables = tuple(Variable(f"x{i + 1}", kind=Kind.BINARY) for i in range(size))
    return Problem(variables, Polynomial(terms), sense=Sense.MAXIMIZE)
