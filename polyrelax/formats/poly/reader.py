"""Gives the .poly parser its parameters and its tables."""

from __future__ import annotations

from polyrelax.formats.reading import Request
from polyrelax.model.problem import Problem
from polyrelax.parse import parse_poly
from polyrelax.parse.scope import Value


def read_poly(text: str, request: Request) -> Problem:
    def load(name: str) -> Value:
        from polyrelax.formats.poly.spreadsheets import read_table

        request.tables.append(str(request.folder / name))
        return read_table(request.tables[-1])

    return parse_poly(text, request.source, request.params, load)
