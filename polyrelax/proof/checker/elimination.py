"""The exact least value of a polynomial over finitely many points, by eliminating one variable at a time.

A table is a flat list, in which the last variable of its scope runs fastest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import chain, repeat
from operator import add
from typing import Any

from polyrelax.model.errors import LimitError
from polyrelax.model.limits import MAX_CERTIFICATE_TABLE
from polyrelax.model.problem import Kind
from polyrelax.proof.checker.document import Rejected, index, typed
from polyrelax.proof.checker.model import Model
from polyrelax.proof.checker.polynomials import End, Interval, Monomial, Scaled

_MOST_VALUES = 64

Terms = dict[Monomial, int]


def _values(model: Model, variable: int, interval: Interval, polynomials: Sequence[Scaled]) -> list[Fraction]:
    """A range stands for its ends, if the first polynomial is concave in it and no other has it."""
    lower, upper = interval
    if isinstance(lower, float) or isinstance(upper, float):
        raise Rejected(f"variable {variable} is eliminated, but has no bounds")
    if (
        (own := model.problem.variables[variable]).is_discrete
        and own.kind is not Kind.SPIN
        and upper - lower < _MOST_VALUES
    ):
        return list(map(Fraction, range(int(lower), int(upper) + 1)))
    if own.kind is not Kind.SPIN and lower < upper:
        model.algebra.spend(sum(len(polynomial.terms) for polynomial in polynomials))
        is_bent = any(
            m.count(variable) > 1 and (len(m) > 2 or c > 0) for m, c in polynomials[0].terms.items()
        )
        if is_bent or any(variable in m for row in polynomials[1:] for m in row.terms):
            raise Rejected(f"variable {variable} is eliminated, but need not lie at an end")
    return sorted({lower, upper})


def _tabulated(terms: Terms, scope: Sequence[int], values: Sequence[list[int]]) -> list[int]:
    """Terms name their variables by their places in the order, as the scope does, and both ascend."""
    if not any(terms):
        return [terms.get((), 0)] * math.prod(len(values[at]) for at in scope)
    by_power: dict[int, Terms] = {}
    for monomial, coefficient in terms.items():
        by_power.setdefault(power := monomial.count(scope[0]), {})[monomial[power:]] = coefficient
    parts = {power: _tabulated(own, scope[1:], values) for power, own in by_power.items()}
    table, base = list[int](), parts.pop(0, None) or [0] * len(next(iter(parts.values())))
    for value in values[scope[0]]:
        own = base
        for power, part in parts.items() if value else ():
            own = list(map(add, own, part if value == 1 else map((value**power).__mul__, part)))
        table += own
    return table


def _spread(
    table: list[int], own: Sequence[int], scope: Sequence[int], values: Sequence[list[int]]
) -> list[int]:
    """The same numbers, as a table over more variables."""
    block = 1
    for at in reversed(scope):
        count = len(values[at])
        if at not in own and block == 1:
            table = list(chain.from_iterable(zip(*repeat(table, count), strict=True)))
        elif at not in own:
            table = list(
                chain.from_iterable(table[k : k + block] * count for k in range(0, len(table), block))
            )
        block *= count
    return table


def least_by_elimination(
    model: Model, box: Sequence[Interval], residual: Scaled, node: dict[str, Any]
) -> End:
    """Over the points of the box that satisfy the node's `rows`. It is inf if there is none."""
    order = [
        index(variable, model.size, "variable") for variable in typed(node["eliminate"], list, "an order")
    ]
    sides, algebra = list[Scaled](), model.algebra
    for which in typed(node.get("rows", []), list, "rows"):
        row = model.problem.constraints[index(which, len(model.problem.constraints), "constraint")]
        sides += (
            model.side(kind, which)
            for kind, end in (("above", row.lower), ("below", row.upper))
            if abs(end) != math.inf
        )
    place, polynomials = {variable: at for at, variable in enumerate(order)}, [residual, *sides]
    if len(place) < len(order) or any(v not in place for p in polynomials for m in p.terms for v in m):
        raise Rejected("an order of elimination must name each variable of the residual and the rows once")

    # With x = k / unit, and each polynomial times a power of the unit, all numbers are whole.
    domains = [_values(model, variable, box[variable], polynomials) for variable in order]
    unit, degree = (
        math.lcm(*(x.denominator for own in domains for x in own)),
        max(len(m) for p in polynomials for m in (*p.terms, ())),
    )
    values = [[int(x * unit) for x in own] for own in domains]
    reach = max([unit, *(abs(k) for own in values for k in own)])
    algebra.spend(1, degree * reach.bit_length())
    whole = [
        {tuple(sorted(place[v] for v in m)): c * unit ** (degree - len(m)) for m, c in p.terms.items()}
        for p in polynomials
    ]
    # A violated row costs more than any two values differ by.
    largest = sum(abs(c) * reach ** len(m) for m, c in whole[0].items())
    penalty, total = 2 * largest + 1, whole[0].pop((), 0)
    bits = max(penalty, *(abs(c) * reach**degree for own in whole for c in (*own.values(), 0))).bit_length()

    terms, rows = [dict[Monomial, int]() for _ in order], [list[Terms]() for _ in order]
    for monomial, coefficient in whole[0].items():
        terms[monomial[0]][monomial] = coefficient
    for side in whole[1:]:
        if any(side):
            rows[min(monomial[0] for monomial in side if monomial)].append(side)
        elif side.get((), 0) < 0:
            return math.inf
    scopes, senders = list[list[int]](), [list[int]() for _ in order]
    for at in range(len(order)):
        used = {k for own in (terms[at], *rows[at]) for monomial in own for k in monomial}
        scopes.append(sorted(used.union([at], *(scopes[sender][1:] for sender in senders[at]))))
        if (
            len(scopes[at]) > 64
            or (size := math.prod(len(values[k]) for k in scopes[at])) > MAX_CERTIFICATE_TABLE
        ):
            raise LimitError(f"a table in this certificate has more than {MAX_CERTIFICATE_TABLE:,} entries")
        model.spend_entries(
            size * (1 + len(rows[at]) + len(senders[at]) // 2) * (1 + bits // 256), len(terms[at])
        )
        if len(scopes[at]) > 1:
            senders[scopes[at][1]].append(at)

    messages: dict[int, list[int]] = {}
    for at, scope in enumerate(scopes):
        table = _tabulated(terms[at], scope, values)
        for side in rows[at]:
            table = [
                v if s >= 0 else v + penalty
                for v, s in zip(table, _tabulated(side, scope, values), strict=True)
            ]
        for sender in senders[at]:
            table = list(map(add, table, _spread(messages.pop(sender), scopes[sender][1:], scope, values)))
        step = len(table) // len(values[at])
        least = list(map(min, zip(*(table[k : k + step] for k in range(0, len(table), step)), strict=True)))
        if len(scope) > 1:
            messages[at] = least
        else:
            total += least[0]
    return math.inf if total > largest else Fraction(total, residual.denominator * unit**degree)
