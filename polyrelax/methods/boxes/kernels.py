"""Bounds and narrower boxes from Taylor forms: each polynomial rewritten exactly in t, for x = centre + r t.

All of t lies in [-1, 1], so a monomial is at most its coefficient. Each row is widened by a bound on all its
rounding errors, and each new end by a share of itself.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from polyrelax.kernels import inner, kernel
from polyrelax.model.arrays import Floats, Indices, Mask, Places

REAL, WHOLE, SPIN = 0, 1, 2
_EPSILON = 2.220446049250313e-16
_HUGE = 1e150
# The columns of the table of rows: the constant, the range of the nonlinear terms, the rounding error, the
# range that the linear terms must lie in, and whether the lower and the upper side may be met.
_CONSTANT, _LEAST, _MOST, _ERROR, _FLOOR, _CEILING, _MEETS_FLOOR, _MEETS_CEILING = range(8)

Matrix = NDArray[np.float64]
# Monomial 0 is the constant and monomial v + 1 the variable v. Each other is an earlier one times a variable.
# For each: that one and that variable, its variables with repeats, and whether it is a square.
Monomials = tuple[Places, Places, Places, Places, Mask]
# For each row its entries, and for each entry its monomial and coefficient. A step of Horner's scheme adds
# one entry, times the centre of a variable, to another.
Entries = tuple[Places, Places, Floats, Places, Places, Places]


@inner
def _expand(
    monomials: Monomials,
    entries: Entries,
    lower: Floats,
    upper: Floats,
    frame: Matrix,
    powers: Matrix,
    form: Floats,
) -> bool:
    """Fills `frame` with the centres and radii, and `form` with the coefficients in t. False if endless."""
    parent, last, _, _, _ = monomials
    _, monomial, coefficient, target, source, moved = entries
    for v in range(len(lower)):
        if not upper[v] - lower[v] < _HUGE:
            return False
        frame[0, v] = 0.5 * lower[v] + 0.5 * upper[v]
        frame[1, v] = max(upper[v] - frame[0, v], frame[0, v] - lower[v]) * (1 + 2 * _EPSILON)
    for m in range(1, len(parent)):
        powers[0, m] = powers[0, parent[m]] * frame[1, last[m]]
        powers[1, m] = powers[1, parent[m]] * (abs(frame[0, last[m]]) + frame[1, last[m]])
    for entry in range(len(form)):
        form[entry] = coefficient[entry]
    for step in range(len(target)):
        form[target[step]] += frame[0, moved[step]] * form[source[step]]
    for entry in range(len(form)):
        form[entry] *= powers[0, monomial[entry]]
    return True


@inner
def _error(row: int, entries: Entries, powers: Matrix, roundings: int) -> float:
    starts, monomial, coefficient, _, _, _ = entries
    size = 0.0
    for entry in range(starts[row], starts[row + 1]):
        size += abs(coefficient[entry]) * powers[1, monomial[entry]]
    return float((roundings + float(starts[row + 1] - starts[row])) * _EPSILON * size + 1e-300)


@inner
def _summarize(
    row: int,
    monomials: Monomials,
    entries: Entries,
    form: Floats,
    rows: Matrix,
    linear: Matrix,
    spread: Matrix,
) -> None:
    """`spread` bounds what the nonlinear terms add to each slope."""
    _, _, factor_starts, factors, is_square = monomials
    starts, monomial, size = entries[0], entries[1], linear.shape[1]
    for v in range(size):
        linear[row, v] = spread[row, v] = 0.0
    constant = least = most = 0.0
    for entry in range(starts[row], starts[row + 1]):
        m, value = monomial[entry], form[entry]
        if m == 0:
            constant = value
        elif m <= size:
            linear[row, m - 1] = value
        elif value != 0:
            least += min(value, 0.0) if is_square[m] else -abs(value)
            most += max(value, 0.0) if is_square[m] else abs(value)
            for at in range(factor_starts[m], factor_starts[m + 1]):
                spread[row, factors[at]] += abs(value)
    rows[row, _CONSTANT], rows[row, _LEAST], rows[row, _MOST] = constant, least, most


@inner
def _narrow(slopes: Floats, floor: float, ceiling: float, reach: Matrix) -> bool:
    """Narrows the ranges of t to where a linear form lies between two sides. False if it does nowhere."""
    least = most = size = 0.0
    for v in range(reach.shape[1]):
        a, b = slopes[v] * reach[0, v], slopes[v] * reach[1, v]
        least, most, size = least + min(a, b), most + max(a, b), size + abs(slopes[v])
    padding = (reach.shape[1] + 8) * _EPSILON * size
    above, below = ceiling - least + padding, most - floor + padding
    if above < 0 or below < 0:
        return False
    for v in range(reach.shape[1]):
        if slopes[v] != 0:
            low, high, slope = reach[0, v], reach[1, v], abs(slopes[v])
            reach[1, v] = min(high, low + (above if slopes[v] > 0 else below) / slope)
            reach[0, v] = max(low, high - (below if slopes[v] > 0 else above) / slope)
    return True


@inner
def _pivot(tableau: Matrix, count: int, width: int, row: int, column: int) -> None:
    inverse = 1 / tableau[row, column]
    for at in range(width):
        tableau[row, at] *= inverse
    for other in range(count):
        factor = tableau[other, column]
        if other != row and factor != 0:
            for at in range(width):
                tableau[other, at] -= factor * tableau[row, at]


@inner
def _load(tableau: Matrix, chosen: Indices, count: int, linear: Matrix, scales: Floats) -> None:
    """The chosen rows at unit length, and beside them the multiples of the given rows that they are."""
    size = linear.shape[1]
    for i in range(count):
        length = 1e-150
        for v in range(size):
            length += abs(linear[chosen[i], v])
        scales[i] = 1 / length
        for v in range(size):
            tableau[i, v] = linear[chosen[i], v] * scales[i]
        for j in range(count):
            tableau[i, size + j] = 1.0 if i == j else 0.0


@inner
def _invert(tableau: Matrix, count: int, is_usable: Floats, pivots: Indices) -> int:
    """Gauss-Jordan elimination on the usable columns. Returns the rank; a row without a pivot has -1."""
    size, rank = len(is_usable), 0
    for i in range(count):
        pivots[i], largest = -1, 1e-13
        for v in range(size):
            if is_usable[v] and abs(tableau[i, v]) > largest:
                pivots[i], largest = v, abs(tableau[i, v])
        if pivots[i] >= 0:
            _pivot(tableau, count, size + count, i, pivots[i])
            rank += 1
    return rank


@inner
def _newton(
    tableau: Matrix,
    chosen: Indices,
    count: int,
    scales: Floats,
    rows: Matrix,
    linear: Matrix,
    reach: Matrix,
    slopes: Floats,
) -> bool:
    """A Gauss-Seidel step of the interval Newton method, on the equations as `_invert` combined them."""
    size = linear.shape[1]
    for i in range(count):
        floor = ceiling = total = 0.0
        for v in range(size):
            slopes[v] = 0.0
        for j in range(count):
            weight, row = tableau[i, size + j] * scales[j], chosen[j]
            a, b = weight * rows[row, _FLOOR], weight * rows[row, _CEILING]
            floor, ceiling = floor + min(a, b), ceiling + max(a, b)
            total += abs(a) + abs(b) + abs(tableau[i, size + j])
            for v in range(size):
                slopes[v] += weight * linear[row, v]
        padding = (count + 4) * _EPSILON * total
        if total < _HUGE and not _narrow(slopes, floor - padding, ceiling + padding, reach):
            return False
    return True


@inner
def _are_independent(
    tableau: Matrix,
    chosen: Indices,
    count: int,
    scales: Floats,
    pivots: Indices,
    linear: Matrix,
    spread: Matrix,
) -> bool:
    """Whether the gradients are so all over the box, by diagonal dominance after `_invert`."""
    size = linear.shape[1]
    for i in range(count):
        margin = 0.0
        for k in range(count):
            middle = radius = 0.0
            for j in range(count):
                weight, slope = tableau[i, size + j] * scales[j], linear[chosen[j], pivots[k]]
                middle += weight * slope
                radius += abs(weight) * (spread[chosen[j], pivots[k]] + 1e-13 * abs(slope))
            margin += (abs(middle) if i == k else -abs(middle)) - radius
        if not margin > 1e-9:
            return False
    return True


@inner
def _solve_linear(
    tableau: Matrix, count: int, size: int, ends: Matrix, values: Floats, basis: Indices
) -> int:
    """The dual simplex method on rows A t + s = 0, with the costs in row `count`.

    Returns -1, or a row that cannot hold. Its multipliers need no accuracy, since any give a valid bound.
    """
    width = size + count
    for column in range(width):
        values[column] = 0.0 if column >= size else -1.0 if tableau[count, column] > 0 else 1.0
    for i in range(count):
        basis[i] = size + i
        for v in range(size):
            values[size + i] -= tableau[i, v] * values[v]
    for _ in range(3 * count + size):
        row, miss = -1, 0.0
        for i in range(count):
            own = min(max(values[basis[i]], ends[0, basis[i]]), ends[1, basis[i]]) - values[basis[i]]
            if abs(own) > max(abs(miss), 1e-10):
                row, miss = i, own
        if row < 0:
            break
        entering, least = -1, math.inf
        for column in range(width):
            rate = tableau[row, column]
            if abs(rate) > 1e-9 and column != basis[row]:
                rises = (miss > 0) != (rate > 0)
                may_move = values[column] < ends[1, column] if rises else values[column] > ends[0, column]
                ratio = (abs(tableau[count, column]) + 1e-12) / abs(rate)
                if may_move and ratio < least:
                    entering, least = column, ratio
        if entering < 0:
            for column in range(width):
                tableau[row, column] *= -1.0 if miss > 0 else 1.0
            return row
        step, leaving = -miss / tableau[row, entering], basis[row]
        for i in range(count):
            values[basis[i]] -= tableau[i, entering] * step
        values[entering] += step
        values[leaving], basis[row] = ends[0, leaving] if miss > 0 else ends[1, leaving], entering
        _pivot(tableau, count + 1, width, row, entering)
    return -1


@inner
def _parabola_floor(slope: float, bend: float) -> float:
    return -slope * slope / (4 * bend) if 2 * bend > abs(slope) else bend - abs(slope)


@inner
def _floor(monomials: Monomials, total: Floats, level: float, reach: Matrix, parts: Matrix) -> float:
    """A bound on one polynomial in t. Narrows `reach` to where it may be below the level.

    It is the better of two. One charges each product to the squares of its variables. The other starts at
    the corner that the slopes prefer, where t^m >= 1 - sum(1 - t) for a term that is positive there.
    Leaves in `parts[0]` each variable's share of the nonlinear terms.
    """
    _, _, factor_starts, factors, is_square = monomials
    size = reach.shape[1]
    shares, bends, claims, slopes = parts[0], parts[1], parts[2], parts[3]
    for v in range(size):
        shares[v] = bends[v] = claims[v] = 0.0
        slopes[v] = abs(total[v + 1])
    for m in range(size + 1, len(total)):
        value = total[m]
        if value != 0:
            first, last = factor_starts[m], factor_starts[m + 1]
            is_own = last - first == 2 and is_square[m]
            charge = (
                value / 2 if is_own else 0.0 if is_square[m] and value > 0 else -abs(value) / (last - first)
            )
            for at in range(first, last):
                shares[factors[at]] += abs(total[m])
                bends[factors[at]] += charge
                value = -value if total[factors[at] + 1] > 0 else value
            total[m] = value
            for at in range(first, last if value > 0 else first):
                claims[factors[at]] += value
    for v in range(size):
        claims[v] = min(slopes[v] / claims[v], 1.0) if claims[v] > 0 else 0.0
    cornered = separable = total[0]
    for m in range(size + 1, len(total)):
        value = total[m]
        if value > 0:
            taken = value
            for at in range(factor_starts[m], factor_starts[m + 1]):
                taken = min(taken, value * claims[factors[at]])
            for at in range(factor_starts[m], factor_starts[m + 1]):
                slopes[factors[at]] -= taken
            cornered += taken if is_square[m] else 2 * taken - value
        else:
            cornered += value
    for v in range(size):
        cornered += 2 * min(slopes[v], 0.0) - abs(total[v + 1])
        separable += _parabola_floor(total[v + 1], bends[v])
    for v in range(size if max(cornered, separable) < level < math.inf else 0):
        slope, bend = abs(total[v + 1]), bends[v]
        # The least u with bend u^2 - slope u <= room, where u is t, or -t if the slope is positive.
        room = level - separable + _parabola_floor(slope, bend)
        root, least = slope * slope + 4 * bend * room, -1.0
        is_cut = bend >= 0 or bend + slope > room + 1e-6 * abs(room)
        if is_cut and slope > 0 and root > 1e-6 * slope * slope:
            least = -2 * room / (slope + math.sqrt(root)) - 1e-9
        if slopes[v] > 0:
            least = max(least, 1 - (level - cornered) / slopes[v] - 1e-9)
        if total[v + 1] > 0:
            reach[1, v] = min(reach[1, v], -least)
        else:
            reach[0, v] = max(reach[0, v], least)
    return float(max(cornered, separable))


@inner
def _add(row: int, weight: float, entries: Entries, form: Floats, total: Floats) -> None:
    for entry in range(entries[0][row], entries[0][row + 1]):
        total[entries[1][entry]] += weight * form[entry]


@inner
def _shrink(frame: Matrix, reach: Matrix, kinds: Indices, lower: Floats, upper: Floats) -> bool:
    """From the ranges of t to the box. False if that is empty."""
    for v in range(len(kinds)):
        padding = 4 * _EPSILON * (abs(frame[0, v]) + frame[1, v])
        low = max(lower[v], frame[0, v] + frame[1, v] * reach[0, v] - padding)
        high = min(upper[v], frame[0, v] + frame[1, v] * reach[1, v] + padding)
        if kinds[v] != REAL:
            low, high = np.ceil(low) + 0.0, np.floor(high) + 0.0
            if kinds[v] == SPIN:
                low, high = (1.0 if low == 0 else low), (-1.0 if high == 0 else high)
        if low > high:
            return False
        lower[v], upper[v] = low, high
    return True


@inner
def _value_at(
    monomials: Monomials, entries: Entries, point: Floats, floors: Floats, ceilings: Floats, values: Floats
) -> float:
    """The objective, or inf if a row is violated."""
    (parent, last, _, _, _), (starts, monomial, coefficient, _, _, _) = monomials, entries
    values[0], total = 1.0, 0.0
    for m in range(1, len(parent)):
        values[m] = values[parent[m]] * point[last[m]]
    for row in range(len(floors) - 1, -1, -1):
        total = size = 0.0
        for entry in range(starts[row], starts[row + 1]):
            term = coefficient[entry] * values[monomial[entry]]
            total, size = total + term, size + abs(term)
        if row and max(floors[row] - total, total - ceilings[row]) > 1e-9 * size + 1e-12:
            return math.inf
    return total


@inner
def _fall(v: int, rows: Matrix, linear: Matrix, spread: Matrix, uses: Indices) -> int:
    """-1 or 1 if that way lowers the objective all over the box, and eases each row that may be met."""
    way = -1 if linear[0, v] > spread[0, v] else 1 if linear[0, v] < -spread[0, v] else 0
    for row in range(1, len(rows) if way else 0):
        if uses[row * linear.shape[1] + v]:
            if rows[row, _MEETS_CEILING] and not way * linear[row, v] < -spread[row, v]:
                return 0
            if rows[row, _MEETS_FLOOR] and not way * linear[row, v] > spread[row, v]:
                return 0
    return way


@inner
def _is_concave(
    v: int, monomials: Monomials, entries: Entries, form: Floats, rows: Matrix, uses: Indices, error: float
) -> bool:
    """Whether the objective is, in this variable, which no row that may be met holds."""
    (_, _, factor_starts, factors, _), size, bend = monomials, len(uses) // len(rows), 0.0
    for row in range(1, len(rows)):
        if uses[row * size + v] and (rows[row, _MEETS_FLOOR] or rows[row, _MEETS_CEILING]):
            return False
    for entry in range(entries[0][1]):
        m, power = entries[1][entry], 0
        for at in range(factor_starts[m], factor_starts[m + 1]):
            power += int(factors[at] == v)
        is_own = power == 2 == factor_starts[m + 1] - factor_starts[m]
        bend += power * (power - 1) * ((form[entry] if is_own else abs(form[entry])) + error)
    return bend <= 0


@kernel
def prune(
    parent: Places,
    last: Places,
    factor_starts: Places,
    factors: Places,
    is_square: Mask,
    starts: Places,
    monomial: Places,
    coefficient: Floats,
    target: Places,
    source: Places,
    moved: Places,
    degree: int,
    floors: Floats,
    ceilings: Floats,
    uses: Indices,
    kinds: Indices,
    appeals: Floats,
    inner_lower: Floats,
    inner_upper: Floats,
    lowers: Floats,
    uppers: Floats,
    bounds: Floats,
    splits: Indices,
    points: Floats,
    values: Floats,
    level: float,
    keeps_ties: bool,
) -> None:
    """Narrows each box in place and raises its bound, to inf if it holds no minimizer below the level.

    `splits` gets the variable to branch on, plus the number of variables if its two ends will do, or stays
    as it is. A minimizer strictly between the inner ends must be stationary.
    """
    monomials, entries = (
        (parent, last, factor_starts, factors, is_square),
        (starts, monomial, coefficient, target, source, moved),
    )
    size, count = len(kinds), len(floors)
    frame, reach, parts = np.empty((2, size)), np.empty((2, size)), np.empty((4, size))
    powers, form, total = np.ones((2, len(parent))), np.empty(len(monomial)), np.empty(len(parent))
    rows, linear, spread = np.empty((count, 8)), np.empty((count, size)), np.empty((count, size))
    tableau, ends = np.empty((count + 1, size + count)), np.empty((2, size + count))
    chosen, pivots, scales = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
    solution, slopes, is_usable = np.empty(size + count), np.empty(size), np.empty(size)
    for box in range(len(bounds)):
        own = slice(box * size, (box + 1) * size)
        lower, upper, point, before = lowers[own], uppers[own], points[own], bounds[box]
        if before >= level or not _expand(monomials, entries, lower, upper, frame, powers, form):
            continue
        for v in range(size):
            reach[0, v], reach[1, v] = -1.0, 1.0
        holds, errors, equations = True, 0.0, 0
        for row in range(count - 1, -1, -1):
            _summarize(row, monomials, entries, form, rows, linear, spread)
            error = rows[row, _ERROR] = _error(row, entries, powers, (size + 4) * degree + count + 8)
            errors, length = errors + error, 0.0
            if not errors < _HUGE:
                break
            for v in range(size):
                length += abs(linear[row, v])
                spread[row, v] += degree * error * frame[1, v] / (abs(frame[0, v]) + frame[1, v] + 1e-300)
            floor, ceiling = floors[row], ceilings[row] if row else level
            least = rows[row, _CONSTANT] + rows[row, _LEAST] - error
            most = rows[row, _CONSTANT] + rows[row, _MOST] + error
            rows[row, _FLOOR], rows[row, _CEILING] = floor - most, ceiling - least
            rows[row, _MEETS_FLOOR], rows[row, _MEETS_CEILING] = (
                least - length <= floor,
                most + length >= ceiling,
            )
            holds = _narrow(linear[row], floor - most, ceiling - least, reach)
            if not holds:
                break
            if row == 0:
                before = max(before, least - length)
            elif floor == ceiling:
                chosen[equations], equations = row, equations + 1
        if not errors < _HUGE:
            continue
        bounds[box] = math.inf
        if holds and equations > 1:
            _load(tableau, chosen, equations, linear, scales)
            _invert(tableau, equations, frame[1], pivots)
            holds = _newton(tableau, chosen, equations, scales, rows, linear, reach, slopes)
        if not holds:
            continue

        # The conditions of Fritz John: the gradients of the objective and of the rows that are met depend.
        active = usable = 0
        for row in range(1, count):
            if rows[row, _MEETS_FLOOR] or rows[row, _MEETS_CEILING]:
                chosen[active], active = row, active + 1
        for v in range(size):
            is_usable[v] = kinds[v] == REAL and inner_lower[v] < lower[v] < upper[v] < inner_upper[v]
            usable += is_usable[v] != 0
        if usable > active:
            chosen[active] = 0
            _load(tableau, chosen, active + 1, linear, scales)
            is_regular = _invert(tableau, active + 1, is_usable, pivots) > active
            if is_regular and _are_independent(tableau, chosen, active + 1, scales, pivots, linear, spread):
                continue

        # Multipliers from the linear terms, and a bound on the whole Lagrangian.
        chosen[active] = 0
        _load(tableau, chosen, active + 1, linear, scales)
        for v in range(size):
            ends[0, v], ends[1, v] = -1.0, 1.0
        for i in range(active):
            row = chosen[i]
            ends[0, size + i] = (-rows[row, _CEILING] - 0.5 * rows[row, _LEAST]) * scales[i]
            ends[1, size + i] = (-rows[row, _FLOOR] - 0.5 * rows[row, _MOST]) * scales[i]
        broken = _solve_linear(tableau, active, size, ends, solution, pivots)
        for attempt in range(0 if broken >= 0 else 1, 2):
            for m in range(len(total)):
                total[m] = 0.0
            _add(0, 1.0 * attempt, entries, form, total)
            error = attempt * rows[0, _ERROR]
            for i in range(active):
                row = chosen[i]
                weight = tableau[active, size + i] / scales[active] if attempt else tableau[broken, size + i]
                weight *= scales[i]
                side = ceilings[row] if weight > 0 else floors[row]
                if 0 < abs(weight) * (rows[row, _ERROR] + abs(side)) < _HUGE:
                    _add(row, weight, entries, form, total)
                    total[0] -= weight * side
                    error += abs(weight) * (
                        rows[row, _ERROR] + (count + size + len(total)) * _EPSILON * abs(side)
                    )
            error *= 4 + 2 * count
            bound = _floor(monomials, total, level + error if attempt else math.inf, reach, parts) - error
            if attempt:
                before = max(before, bound)
            elif bound > 0:
                before = math.inf
                break
        if before >= level:
            continue

        for v in range(size):
            way = _fall(v, rows, linear, spread, uses) if lower[v] < upper[v] else 0
            if way:
                end = lower[v] if way < 0 else upper[v]
                holds &= kinds[v] != REAL or not inner_lower[v] < end < inner_upper[v]
                lower[v] = upper[v] = end
        if not (holds and _shrink(frame, reach, kinds, lower, upper)):
            continue
        bounds[box], weight, split, best = before, 1e-300, -1, 0.0
        for v in range(size):
            at = frame[0, v] + frame[1, v] * solution[v]
            at = np.rint(at) if kinds[v] == WHOLE else math.copysign(1.0, at) if kinds[v] == SPIN else at
            point[v], weight, slopes[v] = min(max(at, lower[v]), upper[v]), weight + parts[0, v], 0.0
        values[box] = _value_at(monomials, entries, point, floors, ceilings, total)
        for i in range(active):
            length = 1e-300
            for v in range(size):
                length += spread[chosen[i], v] + 0.2 * abs(linear[chosen[i], v])
            for v in range(size):
                slopes[v] += (spread[chosen[i], v] + 0.2 * abs(linear[chosen[i], v])) / length / active
        for v in range(size):
            if upper[v] - lower[v] > 1e-13 * (abs(lower[v]) + abs(upper[v])) + 1e-100:
                score = parts[0, v] / weight + (0.3 if values[box] == math.inf else 0.05) * slopes[v]
                score *= appeals[v] * (upper[v] - lower[v]) / frame[1, v]
                if score > best:
                    split, best = v, score
        if split >= 0:
            error = (
                degree
                * degree
                * rows[0, _ERROR]
                * (frame[1, split] / (abs(frame[0, split]) + frame[1, split])) ** 2
            )
            at_ends = not keeps_ties and _is_concave(split, monomials, entries, form, rows, uses, error)
            splits[box] = split + size * at_ends


@kernel
def choose(
    parent: Places,
    last: Places,
    factor_starts: Places,
    factors: Places,
    is_square: Mask,
    starts: Places,
    monomial: Places,
    coefficient: Floats,
    target: Places,
    source: Places,
    moved: Places,
    degree: int,
    group_starts: Indices,
    size: int,
    lowers: Floats,
    uppers: Floats,
    bounds: Floats,
    splits: Indices,
    values: Floats,
    level: float,
) -> None:
    """Bounds the sum, over groups of rows, of the least row in each. `values` gets that sum at the centres.

    Rows that are the least of their group all over the box are bounded together, which loses far less.
    """
    monomials, entries = (
        (parent, last, factor_starts, factors, is_square),
        (starts, monomial, coefficient, target, source, moved),
    )
    count = len(starts) - 1
    frame, reach, parts = np.empty((2, size)), np.empty((2, size)), np.empty((4, size))
    powers, form, total = np.ones((2, len(parent))), np.empty(len(monomial)), np.empty(len(parent))
    rows, linear, spread = np.empty((count, 8)), np.empty((count, size)), np.empty((count, size))
    scores, kinds = np.empty(size), np.zeros(size, np.int64)
    for box in range(len(bounds)):
        lower, upper = lowers[box * size : (box + 1) * size], uppers[box * size : (box + 1) * size]
        if bounds[box] >= level or not _expand(monomials, entries, lower, upper, frame, powers, form):
            continue
        for m in range(len(total)):
            total[m] = 0.0
        for v in range(size):
            reach[0, v], reach[1, v], scores[v] = -1.0, 1.0, 0.0
        error = value = plain = 0.0
        for group in range(len(group_starts) - 1):
            leader, least, runner_up, highest, central = -1, math.inf, math.inf, math.inf, math.inf
            for row in range(group_starts[group], group_starts[group + 1]):
                _summarize(row, monomials, entries, form, rows, linear, spread)
                error += _error(row, entries, powers, (size + 4) * degree + count + len(total))
                low, high = rows[row, _CONSTANT] + rows[row, _LEAST], rows[row, _CONSTANT] + rows[row, _MOST]
                for v in range(size):
                    low, high = low - abs(linear[row, v]), high + abs(linear[row, v])
                # A square of one variable and its slope make a parabola.
                for entry in range(starts[row], starts[row + 1]):
                    m = monomial[entry]
                    if is_square[m] and factor_starts[m + 1] - factor_starts[m] == 2 and form[entry] > 0:
                        slope = linear[row, last[m]]
                        low += abs(slope) + _parabola_floor(slope, form[entry])
                central, runner_up = min(central, rows[row, _CONSTANT]), min(runner_up, max(low, least))
                if low < least:
                    leader, least, highest = row, low, high
            value, plain = value + central, plain + least
            if leader >= 0 and highest <= runner_up:
                _add(leader, 1.0, entries, form, total)
                continue
            total[0] += least
            for v in range(size if leader >= 0 else 0):
                scores[v] += abs(linear[leader, v]) + spread[leader, v]
        if not error < _HUGE:
            continue
        bound = max(_floor(monomials, total, level + 4 * error, reach, parts), plain) - 4 * error
        values[box], best = value, 0.0
        bounds[box] = max(bounds[box], bound) if _shrink(frame, reach, kinds, lower, upper) else math.inf
        for v in range(size):
            if scores[v] + parts[0, v] > best and upper[v] - lower[v] > 1e-12 * (
                abs(lower[v]) + abs(upper[v])
            ):
                splits[box], best = v, scores[v] + parts[0, v]
