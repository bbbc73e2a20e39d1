"""Enumeration: depth first under the bounds of bucket tables, or of all corners by fast transforms."""

from __future__ import annotations

import math

from polyrelax.kernels import inner, kernel
from polyrelax.model.arrays import Floats, Indices

PAUSED, AT_LEAF, ENDED = 0, 1, 2


@inner
def _sum_of(
    first: int, last: int, coefficient: Floats, factor_starts: Indices, factors: Indices, point: Floats
) -> float:
    total = 0.0
    for term in range(first, last):
        value = coefficient[term]
        for at in range(factor_starts[term], factor_starts[term + 1]):
            value *= point[factors[at]]
        total += value
    return total


@kernel
def descend(
    value_starts: Indices,
    values: Floats,
    entry_starts: Indices,
    earlier: Indices,
    floors: Floats,
    ceilings: Floats,
    term_starts: Indices,
    coefficient: Floats,
    factor_starts: Indices,
    factors: Indices,
    look_starts: Indices,
    signs: Floats,
    offsets: Indices,
    own_strides: Indices,
    scope_starts: Indices,
    scope: Indices,
    strides: Indices,
    tables: Floats,
    digits: Indices,
    point: Floats,
    bounds: Floats,
    sums: Floats,
    reached: Floats,
    state: Indices,
    level: float,
    most_work: int,
) -> int:
    """Goes on to the next leaf whose value is below the level. Variables are numbered by their depth.

    An entry is the terms of one row that a variable completes, with the range that the row's sum so far must
    lie in; the first at each depth is the objective's. A look adds or takes away a number from a table.
    `bounds` has those of the children not yet visited. `state` is the depth, whether its children have their
    bounds, and the work of this call. `reached` has the bound of each node on the path.
    """
    size, depth, is_expanded, work, outcome = len(digits), state[0], state[1], 0, PAUSED
    while work < most_work:
        first, last = value_starts[depth], value_starts[depth + 1]
        if not is_expanded:
            for child in range(first, last):
                point[depth], bounds[child] = values[child], reached[depth]
                for entry in range(entry_starts[depth], entry_starts[depth + 1]):
                    start, end = term_starts[entry], term_starts[entry + 1]
                    total = _sum_of(start, end, coefficient, factor_starts, factors, point)
                    work += 2 + factor_starts[end] - factor_starts[start]
                    if entry == entry_starts[depth]:
                        bounds[child] += total
                    elif not floors[entry] <= total + sums[earlier[entry]] <= ceilings[entry]:
                        bounds[child] = math.inf
                        break
            for look in range(look_starts[depth], look_starts[depth + 1]):
                place = offsets[look]
                for at in range(scope_starts[look], scope_starts[look + 1]):
                    place += strides[at] * digits[scope[at]]
                for child in range(first, last):
                    bounds[child] += signs[look] * tables[place + (child - first) * own_strides[look]]
                work += 8 + scope_starts[look + 1] - scope_starts[look]
        chosen, lowest, is_expanded, work = -1, level, 1, work + 6
        for child in range(first, last):
            if bounds[child] < lowest:
                chosen, lowest = child, bounds[child]
        if chosen < 0:
            depth -= 1
            if depth < 0:
                outcome = ENDED
                break
            continue
        digits[depth], point[depth] = chosen - first, values[chosen]
        reached[depth + 1], bounds[chosen] = lowest, math.inf
        if depth + 1 == size:
            outcome = AT_LEAF
            break
        for entry in range(entry_starts[depth] + 1, entry_starts[depth + 1]):
            start, end = term_starts[entry], term_starts[entry + 1]
            sums[entry] = sums[earlier[entry]] + _sum_of(
                start, end, coefficient, factor_starts, factors, point
            )
        depth, is_expanded = depth + 1, 0
    state[0], state[1], state[2] = depth, is_expanded, work
    return outcome


@inner
def _evaluate(table: Floats, bits: int, degree: int, ends: Floats) -> None:
    """From the coefficients of a multilinear polynomial, by the bits of its monomials, to its values."""
    for bit in range(bits):
        half, low, high = 1 << bit, ends[2 * bit], ends[2 * bit + 1]
        for block in range(1 << (bits - bit - 1)):
            # The higher bits still name a monomial, and one above the degree has no terms.
            rest = block
            for _ in range(degree):
                rest &= rest - 1
            if rest == 0:
                without = table[2 * half * block : 2 * half * block + half]
                slopes = table[2 * half * block + half : 2 * half * (block + 1)]
                for at in range(half):
                    base, slope = without[at], slopes[at]
                    without[at], slopes[at] = base + low * slope, base + high * slope


@kernel
def sweep(
    row_starts: Indices,
    coefficient: Floats,
    inner_bits: Indices,
    outer_starts: Indices,
    outer: Indices,
    floors: Floats,
    ceilings: Floats,
    ends: Floats,
    bits: int,
    degree: int,
    table: Floats,
    spare: Floats,
    first: int,
    last: int,
    level: float,
) -> int:
    """The first block of corners with a feasible one below the level, or else `last`. `table` has its values.

    Within a block the first `bits` variables vary, and its number gives the `outer` ones.
    """
    for block in range(first, last):
        count = 0
        for row in range(len(floors)):
            own = spare if row else table
            for at in range(len(own)):
                own[at] = 0.0
            for term in range(row_starts[row], row_starts[row + 1]):
                value = coefficient[term]
                for at in range(outer_starts[term], outer_starts[term + 1]):
                    value *= ends[2 * outer[at] + ((block >> (outer[at] - bits)) & 1)]
                own[inner_bits[term]] += value
            _evaluate(own, bits, degree, ends)
            for at in range(len(table) if row else 0):
                if spare[at] < floors[row] or spare[at] > ceilings[row]:
                    table[at] = math.inf
            count = 0
            for at in range(len(table)):
                count += table[at] < level
            if not count:
                break
        if count:
            return block
    return last
