"""Polynomials in SymPy's terms. `solve` does without, since SymPy takes long to load."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy

from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Problem


def symbols_of(problem: Problem) -> list[Any]:
    return [sympy.Symbol(name) for name in problem.names]


def expression_of(polynomial: Polynomial, symbols: Sequence[Any]) -> Any:
    return sympy.Add(
        *(
            sympy.Mul(sympy.sympify(coefficient, strict=True), *(symbols[index] for index in monomial))
            for monomial, coefficient in polynomial.terms.items()
        )
    )


def jacobian_of(polynomials: Sequence[Polynomial], symbols: Sequence[Any]) -> Any:
    entries = {}
    for row, polynomial in enumerate(polynomials):
        expression = expression_of(polynomial, symbols)
        for column in polynomial.variables():
            entries[row, column] = expression.diff(symbols[column])
    return sympy.SparseMatrix(len(polynomials), len(symbols), entries)
