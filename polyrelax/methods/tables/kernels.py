"""Enumeration: depth first under the bounds of bucket tables, or of all corners by fast transforms."""

from __future__ import annotations

import math
from typing import NamedTuple

from polyrelax.kernels import inner, kernel
from polyrelax.model.arrays import Floats, Indices
from polyrelax.model.intervals import Box

PAUSED, AT_LEAF, ENDED = 0, 1, 2


class Entries(NamedTuple):
    """An entry is the terms of one row that a variable completes. At each depth the objective's is first."""

    starts: Indices
    earlier: Indices  # The entry of the same row before it.
    sides: Box  # The range that the row's sum so far must lie in.
    term_starts: Indices
    coefficient: Floats
    factor_starts: Indices
    factors: Indices


class Lookups(NamedTuple):
    """Each adds a number from a table to a child's bound, or takes it away."""

    starts: Indices
    signs: Floats
    offsets: Indices
    own_strides: Indices
    scope_starts: Indices
    scope: Indices
    strides: Indices
    tables: Floats


class Path(NamedTuple):
    value_starts: Indices
    values: Floats  # That each variable can take.
    bounds: Floats  # For each of those, the bound of the child if it is not yet visited.
    digits: Indices
    point: Floats
    sums: Floats
    reached: Floats  # The bound of each node on the path.
    state: Indices  # The depth, whether its children have their bounds, and the work of the last call.


@inner
def _sum_of(entries: Entries, entry: int, point: Floats) -> float:
    total = 0.0
    for term in range(entries.term_starts[entry], entries.term_starts[entry + 1]):
        value = entries.coefficient[term]
        for at in range(entries.factor_starts[term], entries.factor_starts[term + 1]):
            value *= point[entries.factors[at]]
        total += value
    return total


@kernel
def descend(entries: Entries, lookups: Lookups, path: Path, level: float, most_work: int) -> int:
    """Goes on to the next leaf whose value is below the level. Variables are numbered by their depth."""
    entry_starts, earlier, (floors, ceilings), term_starts, _, factor_starts, _ = entries
    look_starts, signs, offsets, own_strides, scope_starts, scope, strides, tables = lookups
    value_starts, values, bounds, digits, point, sums, reached, state = path
    size, depth, is_expanded, work, outcome = len(digits), state[0], state[1], 0, PAUSED
    while work < most_work:
        first, last = value_starts[depth], value_starts[depth + 1]
        if not is_expanded:
            for child in range(first, last):
                point[depth], bounds[child] = values[child], reached[depth]
                for entry in range(entry_starts[depth], entry_starts[depth + 1]):
                    total = _sum_of(entries, entry, point)
                    work += 2 + factor_starts[term_starts[entry + 1]] - factor_starts[term_starts[entry]]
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
            sums[entry] = sums[earlier[entry]] + _sum_of(entries, entry, point)
        depth, is_expanded = depth + 1, 0
    state[0], state[1], state[2] = depth, is_expanded, work
    return outcome


class Multilinear(NamedTuple):
    """Within a block of corners the first `bits` variables vary, and its number gives the `outer` ones."""

    row_starts: Indices
    coefficient: Floats
    sides: Box
    inner_bits: Indices
    outer_starts: Indices
    outer: Indices
    ends: Floats
    bits: int
    degree: int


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
def sweep(rows: Multilinear, table: Floats, spare: Floats, first: int, last: int, level: float) -> int:
    """The first block with a feasible corner below the level, or else `last`. `table` has its values."""
    row_starts, coefficient, (floors, ceilings), inner_bits, outer_starts, outer, ends, bits, degree = rows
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
