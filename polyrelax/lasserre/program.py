"""Turns a layout into a ConeProgram, with one unknown for each moment that occurs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial, reduce

import numpy as np

from polyrelax.conic.builder import Builder, Forms
from polyrelax.conic.program import ConeProgram, ExactRows
from polyrelax.conic.safe.rational import Form
from polyrelax.lasserre.bases import Block
from polyrelax.lasserre.layout import Layout
from polyrelax.lasserre.system import Condition, System
from polyrelax.model.arrays import Floats
from polyrelax.model.monomials import MonomialTable
from polyrelax.model.polynomial import Monomial, Polynomial, exact, monomial_text


@dataclass(frozen=True)
class MomentRelaxation:
    """Column k is the moment of `monomials[k]`. The first are those of the variables, in the frame.

    The rows are the layout's equations, then `blocks` in order.
    """

    layout: Layout
    program: ConeProgram
    monomials: list[Monomial]
    blocks: list[Block]

    def meanings(self) -> list[str]:
        system = self.layout.outline.system
        names = [
            name if (shift, scale) == (0, 1) else f"(({name} - {shift!r})/{scale!r})"
            for name, shift, scale in zip(
                system.problem.names, system.frame.shift.tolist(), system.frame.scale.tolist(), strict=True
            )
        ]
        return [monomial_text(monomial, names) for monomial in self.monomials]


class _Rows:
    """Collects the moments of weight * m, one row for each m."""

    def __init__(self, system: System, key_of: dict[Monomial, int]) -> None:
        self._system, self._key_of = system, key_of
        self._keys: list[int] = []
        self._values: list[float] = []
        self._lengths: list[int] = []

    def add(self, weight: Polynomial, monomials: Sequence[Monomial]) -> None:
        key_of, product, terms = self._key_of, self._system.product, weight.terms
        moments = (product(m, term) if term else m for m in monomials for term in terms)
        self._keys += [key_of.setdefault(moment, len(key_of)) for moment in moments]
        self._values += list(map(float, terms.values())) * len(monomials)
        self._lengths += [len(terms)] * len(monomials)

    def forms(self) -> Forms:
        rows = np.repeat(np.arange(len(self._lengths)), self._lengths)
        return Forms(len(self._lengths), rows, np.array(self._keys, np.int64), np.array(self._values))


def build_moments(layout: Layout) -> MomentRelaxation:
    system, builder = layout.outline.system, Builder()
    size = len(system.problem.variables)
    key_of: dict[Monomial, int] = {(): 0} | {(variable,): variable + 1 for variable in range(size)}
    objective = _Rows(system, key_of)
    objective.add(system.objective, [()])

    equations = _Rows(system, key_of)
    for equation in layout.equations:
        equations.add(equation.weight.polynomial, equation.multipliers)
    builder.zero(equations.forms())
    blocks = sorted(layout.blocks, key=lambda block: len(block.basis))
    by_order: dict[int, _Rows] = {}
    for block in blocks:
        rows = by_order.setdefault(len(block.basis), _Rows(system, key_of))
        rows.add(block.weight.polynomial, block.products(system))
    for order, rows in by_order.items():
        builder.semidefinite(rows.forms(), order)

    monomials = list(key_of)[1:]
    every_variable = Forms(1, np.zeros(size, np.int64), np.arange(1, size + 1), np.zeros(size))
    ranges = MonomialTable.of(monomials).ranges(system.ranges)
    program, _ = builder.build(objective.forms() + every_variable, lambda keys: ranges.take(keys - 1))
    program = replace(program, is_scaled=system.ranges.is_finite)
    if system.problem.is_small:
        program = replace(program, exact=cache(partial(_exact_rows, layout, blocks, monomials)))
    return MomentRelaxation(layout, program, monomials, blocks)


def _exact_rows(layout: Layout, blocks: list[Block], monomials: list[Monomial]) -> ExactRows | None:
    system = layout.outline.system
    column_of = {monomial: column for column, monomial in enumerate(monomials)}

    def forms(weight: Polynomial, multipliers: Sequence[Monomial]) -> Iterator[Form | None]:
        for multiplier in multipliers:
            moments = ((system.product(multiplier, m), exact(c)) for m, c in weight.terms.items())
            terms = Polynomial.from_terms(moments).without_constant().terms
            is_known = terms.keys() <= column_of.keys()
            yield {column_of[m]: exact(c) for m, c in terms.items()} if is_known else None

    def unrounded(condition: Condition) -> Polynomial:
        scale = Polynomial.constant(exact(condition.scale))
        return reduce(Polynomial.__mul__, map(Polynomial.exactly, condition.exact), scale)

    linear = [form for row in layout.equations for form in forms(unrounded(row.weight), row.multipliers)]
    conic: list[Form | None] = []
    for block in blocks:
        (conic if len(block.basis) > 1 else linear).extend(
            forms(unrounded(block.weight), block.products(system))
        )
    cost = next(forms(system.exact_objective, [()]))
    return None if cost is None else ExactRows(cost, linear, conic)


def with_slope(program: ConeProgram, slope: Floats) -> Floats:
    """The cost with a small linear term, which singles out one of many minimizers."""
    cost = program.cost.copy()
    cost[: len(slope)] += slope * np.abs(cost).max(initial=0)
    return cost
