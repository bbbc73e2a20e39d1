"""The values of a model's entries at a point, from their written form: an expansion may lose all digits."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from polyrelax.api.modelling.scalars import Complex, Entry
from polyrelax.model.algebraic.statement import Operation, applied
from polyrelax.model.complex import complex_variables
from polyrelax.model.written import Monomial, Number, Written, as_written
from polyrelax.parse.algebra import as_terms
from polyrelax.parse.operations import FIRST


class Point:
    """`values` are by name, with a complex one as a number or as [re, im]. One that is missing is NaN."""

    def __init__(self, names: list[str], operations: Sequence[Operation], values: Mapping[str, Any]) -> None:
        self._known = {index: float(values.get(name, math.nan)) for index, name in enumerate(names)}
        # Each sum is held with its value, so that its id stays its own.
        self._sums: dict[int, tuple[Written, float]] = {}
        for name, (real, imag) in complex_variables(names).items():
            if (given := values.get(name)) is not None:
                number = complex(*given) if isinstance(given, list | tuple) else complex(given)
                self._known[real], self._known[imag] = number.real, number.imag
        for index, operation in enumerate(operations, FIRST):
            operands = [self._sum(p.as_written) for p in operation.operands]
            self._known[index] = applied(operation, operands)

    def _term(self, coefficient: Number, monomial: Monomial) -> float:
        return math.prod(map(self._known.__getitem__, monomial), start=float(coefficient))

    def _sum(self, written: Written) -> float:
        if id(written) not in self._sums:
            value = sum((self._term(c, monomial) for monomial, c in written.terms.items()), 0.0)
            for c, monomial, sums in written.products:
                value += self._term(c, monomial) * math.prod(math.prod([self._sum(s)] * k) for s, k in sums)
            self._sums[id(written)] = written, value
        return self._sums[id(written)][1]

    def value(self, entry: Entry) -> float | complex:
        if isinstance(entry, Complex):
            return complex(self.value(entry.real), self.value(entry.imag))
        return self._sum(as_written(as_terms(entry))) if isinstance(entry, dict) else float(entry)
