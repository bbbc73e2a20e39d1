"""The rows that tie each operation to its operands, in the cheapest form that is exact."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from fractions import Fraction

from polyrelax.model.algebraic.pushes import Push
from polyrelax.model.algebraic.ranges import EVERYTHING, NONNEGATIVE, Range, Ranges, remainder, short_above
from polyrelax.model.algebraic.statement import Operation, Operator, Statement
from polyrelax.model.limits import MAX_ROOT
from polyrelax.model.polynomial import Monomial, Number, Polynomial, exact, exact_end
from polyrelax.model.problem import Constraint
from polyrelax.model.written import Written, remembering, written_sum

ONE, _HALF = Polynomial.constant(1), Fraction(1, 2)
# Beyond this, a condition multiplies its row, in place of a big M.
_LARGEST_M = 10**7
# Two powers whose exponents are this close enclose those between them to about 4e-9 (log p)^2.
_BRACKET = Fraction(1, 2**13)
variable = Polynomial.variable
# An exponent, and what stands for that power.
Power = tuple[Fraction, Polynomial]


def minus(first: Polynomial, second: Polynomial) -> Polynomial:
    """Without rounding, and with the written forms kept."""
    terms = (first.exactly() - second.exactly()).terms
    return Polynomial(remembering(terms, written_sum([first.as_written, second.as_written.scaled(-1)])))


def is_short(polynomial: Polynomial) -> bool:
    count = len(polynomial) - bool(polynomial.constant_term)
    return len(polynomial) == 1 or (count <= 2 and polynomial.degree == 1)


def switched(row: Constraint, condition: Polynomial) -> Constraint:
    """A row with one side, or an equation, times its condition."""
    side = row.lower if row.lower > -math.inf else row.upper
    body = condition * minus(row.body, Polynomial.constant(side))
    return Constraint(
        body, 0 if row.lower == side else -math.inf, 0 if row.upper == side else math.inf, row.name
    )


class Definitions:
    """Collects rows, and the further operations that they use."""

    def __init__(self, statement: Statement, ranges: Ranges, is_plain: bool) -> None:
        self._statement, self._ranges, self._is_plain = statement, ranges, is_plain
        self.operations = list(statement.operations)
        # Each with the operation that it serves.
        self.rows: list[tuple[int, Constraint]] = []
        self._shared: dict[Hashable, Polynomial] = {}
        self._serving = 0

    def define(self, number: int, push: Push) -> None:
        operator, operands, parameter = operation = self.operations[number - self._statement.own]
        self._serving, own = number, variable(number)
        match operator:
            case Operator.QUOTIENT:
                self._quotient(own, operands[0], operands[1], push)
            case Operator.POWER if parameter == _HALF:
                self._square_root(own, operands[0], push)
            case Operator.POWER if operation.is_enclosed:
                self._enclosed_power(own, self._base(operands[0]), Fraction(parameter), push)
            case Operator.POWER:
                self._power(own, self._base(operands[0]), Fraction(parameter), push)
            case Operator.NORM:
                self._require(minus(own * own, self._squares([(1, p) for p in operands])), _down(push))
            case Operator.ABS if sign := self._ranges.of(operands[0]).sign:
                self._require(minus(own, operands[0].scaled(sign)))
            case Operator.ABS:
                self._largest(own, [operands[0], -operands[0]], push)
            case Operator.STEP:
                self._step(own, operands[0])
            case Operator.MAX:
                self._largest(own, operands, push)
            case Operator.MIN:
                self._largest(-own, [-operand for operand in operands], push.times(-1))

    def _require(self, body: Polynomial, push: Push = Push.BOTH) -> None:
        """What is pushed down is held at 0 or above."""
        sides = 0 if push & Push.DOWN else -math.inf, 0 if push & Push.UP else math.inf
        self.rows.append((self._serving, Constraint(body, *sides)))

    def _added(self, operation: Operation, known: Range = EVERYTHING) -> Polynomial:
        self.operations.append(operation)
        self._ranges.add(operation, known)
        return variable(self._statement.own + len(self.operations) - 1)

    def _copy(self, polynomial: Polynomial, known: Range = EVERYTHING) -> Polynomial:
        if (key := (frozenset(polynomial.terms.items()), known)) not in self._shared:
            self._shared[key] = self._added(Operation(Operator.COPY, (polynomial,)), known)
            self._require(minus(self._shared[key], polynomial))
        return self._shared[key]

    def conditional(self, row: Constraint, condition: Polynomial) -> list[Constraint]:
        reach = self._ranges.of(row.body)
        slacks = [
            (sign, exact(side), short_above(sign * (end - exact(side))))
            for sign, side, end in ((1, row.upper, reach.upper), (-1, row.lower, reach.lower))
            if not math.isinf(side) and sign * end > sign * side
        ]
        if self._is_plain or any(slack > _LARGEST_M for _, _, slack in slacks):
            return [switched(row, condition)]
        return [
            Constraint(
                minus(row.body, (ONE - condition).scaled(sign * slack)),
                -math.inf if sign > 0 else side,
                side if sign > 0 else math.inf,
                row.name,
            )
            for sign, side, slack in slacks
        ] or [row]

    def convex_side(self, dividend: Polynomial, divisor: Polynomial) -> Push:
        """Of a quotient that is a + c/q for a linear q of one sign. Its row then keeps q from 0."""
        split, sign = remainder(dividend, divisor), self._ranges.of(divisor).sign
        return (
            Push.DOWN.times(sign * split[1])
            if split and split[1] and sign and divisor.degree == 1
            else Push.NONE
        )

    def _quotient(self, own: Polynomial, dividend: Polynomial, divisor: Polynomial, push: Push) -> None:
        reach, split = self._ranges.of(divisor), remainder(dividend, divisor)
        is_perspective = (dividend.degree, divisor.degree) == (2, 1) and not reach.has_zero
        if push is not self.convex_side(dividend, divisor) and not (
            is_perspective and push.times(reach.sign) is Push.DOWN
        ):
            push = Push.BOTH
        if split:
            own, dividend = own - Polynomial.constant(split[0]), Polynomial.constant(split[1])
        if not dividend:
            self._require(own)
        else:
            factor = divisor.exactly() if is_short(divisor) else self._copy(divisor)
            self._require(minus(own * factor, dividend), push.times(reach.sign))
        if reach.has_zero and self._ranges.of(dividend).has_zero:
            self._keep_from_zero(divisor, reach.sign)

    def _keep_from_zero(self, divisor: Polynomial, sign: int) -> None:
        """The row of 0/0 holds for every value. A divisor that moves in steps can be held a step away."""
        if step := self._ranges.step_of(divisor):
            whole = divisor.exactly().scaled(1 / step)
            self._require((whole.scaled(sign) if sign else whole * whole) - ONE, Push.DOWN)

    def _squares(self, weighted: Sequence[tuple[Number, Polynomial]]) -> Polynomial:
        """With a variable for each root but the simplest, so that the row is plainly a cone."""
        terms: list[tuple[Monomial, Number]] = []
        for weight, root in weighted:
            is_simple = root.degree <= 1 and len(root) <= (2 if len(weighted) <= 3 else 1)
            root = root.exactly() if is_simple else self._copy(root)
            terms += (root * root).scaled(exact(weight)).terms.items()
        return Polynomial.from_terms(terms)

    def _square_root(self, own: Polynomial, base: Polynomial, push: Push) -> None:
        (monomial, weight), *others = base.terms.items()
        sign = self._ranges.of_term(root := monomial[::2], 1).sign
        if not others and weight > 0 and sign and root == monomial[1::2]:
            # The root of c m^2 is a multiple of m, whose square could be too large for any solver.
            factor = ONE if weight == 1 else self._fraction(Polynomial.constant(exact(weight)), _HALF)
            self._require(own - factor * Polynomial({root: sign}))
            return
        is_convex = base.degree == 2 and self._ranges.of(base).lower >= 0
        written = base.written or Written({})
        if (
            is_convex
            and (products := written.products)
            and all(
                not monomial and weight > 0 and [(part.depth, k) for part, k in sums] == [(0, 2)]
                for weight, monomial, sums in products
            )
        ):
            squares = self._squares([(weight, Polynomial(sums[0][0].terms)) for weight, _, sums in products])
            base = minus(squares, -Polynomial(written.terms))
        self._require(minus(own * own, base), _down(push) if is_convex else Push.UP | push)

    def _base(self, base: Polynomial) -> Polynomial:
        """As one term, which is not negative."""
        if len(base) > 1 or base.degree > 1:
            return self._copy(base, NONNEGATIVE)
        if self._ranges.of(base).lower < 0:
            self._require(base, Push.DOWN)
        return base.exactly()

    def _power(self, own: Polynomial, base: Polynomial, exponent: Fraction, push: Push) -> None:
        if push is (Push.DOWN if exponent > 1 else Push.UP):
            self._tower(own, base, exponent)
        elif exponent > 1 or exponent.denominator > MAX_ROOT:
            # A decimal is a product over its digits: p^1.028 = p (p^0.01)^2 (p^0.001)^8.
            product, rest, root = base ** int(exponent), exponent % 1, base
            while rest.denominator > MAX_ROOT:
                root, rest = self._fraction(root, Fraction(1, 10)), 10 * rest
                product, rest = product * root ** int(rest), rest % 1
            self._require(own - product * self._fraction(root, rest) if rest else own - product)
        else:
            self._root(own, base, exponent)

    def _enclosed_power(self, own: Polynomial, base: Polynomial, exponent: Fraction, push: Push) -> None:
        if exponent > 1 and push is Push.DOWN:
            self._bisect(base, (Fraction(0), ONE), (Fraction(1), base), (exponent, own), Push.UP)
            return
        part = own if exponent < 1 else self._added(Operation(Operator.POWER, (base,), exponent % 1))
        side = Push.UP if exponent < 1 and push is Push.UP else Push.BOTH
        self._bisect(base, (Fraction(0), ONE), (exponent % 1, part), (Fraction(1), base), side)
        if part is not own:
            self._require(own - base ** int(exponent) * part)

    def _bisect(self, base: Polynomial, low: Power, middle: Power, high: Power, push: Push) -> None:
        """Halves the range of exponents around the middle one, by geometric means.

        Between two close powers, it lies below their arithmetic mean and above their harmonic one.
        """
        while high[0] - low[0] > _BRACKET * min(middle[0], Fraction(1)):
            exponent = (low[0] + high[0]) / 2
            mean = self._added(Operation(Operator.POWER, (base,), exponent))
            self._require(mean * mean - low[1] * high[1], push)
            low, high = ((exponent, mean), high) if exponent <= middle[0] else (low, (exponent, mean))
        share = (middle[0] - low[0]) / (high[0] - low[0])
        self._require(middle[1] - low[1].scaled(1 - share) - high[1].scaled(share), Push.UP)
        if push is Push.BOTH:
            divisor = low[1].scaled(share) + high[1].scaled(1 - share)
            self._require(middle[1] * divisor - low[1] * high[1], Push.DOWN)

    def _fraction(self, base: Polynomial, exponent: Fraction) -> Polynomial:
        if (key := (frozenset(base.terms.items()), exponent)) not in self._shared:
            self._shared[key] = self._added(Operation(Operator.POWER, (base,), exponent))
            self._root(self._shared[key], base, exponent)
        return self._shared[key]

    def _root(self, own: Polynomial, base: Polynomial, exponent: Fraction) -> None:
        """With r = p^(1/b), t = r^a and s = r^(b - a), the envelope of t s = p is the chord of the power."""
        power, order = exponent.as_integer_ratio()
        if power == 1:
            self._require(own**order - base)
            return
        root = rest = self._added(Operation(Operator.POWER, (base,), Fraction(1, order)))
        if order - power > 1:
            rest = self._added(Operation(Operator.POWER, (base,), 1 - exponent))
            self._require(rest - root ** (order - power))
        self._require(own - root**power)
        self._require(own * rest - base)

    def _tower(self, own: Polynomial, base: Polynomial, exponent: Fraction) -> None:
        """Of 1, p and p^e, the middle one is at most a geometric mean of the others: a tower of cones."""
        low, middle, high = sorted(
            [(Fraction(0), ONE), (Fraction(1), base), (exponent, own)], key=lambda e: e[0]
        )
        members = [low, middle, high]
        weights = {0: high[0] - middle[0], 2: middle[0] - low[0]}
        counts = {at: int(weight * exponent.denominator) for at, weight in weights.items()}
        size = 1 << (sum(counts.values()) - 1).bit_length()
        counts[1] = size - sum(counts.values())
        while size > 1:
            odd = [members[at] for at, count in counts.items() if count % 2]
            counts, size = {at: count // 2 for at, count in counts.items()}, size // 2
            for (first, left), (second, right) in zip(odd[::2], odd[1::2], strict=True):
                mean = (first + second) / 2
                between = middle[1] if size == 1 else self._added(Operation(Operator.POWER, (base,), mean))
                self._require(between * between - left * right, Push.UP)
                counts[len(members)] = 1
                members.append((mean, between))

    def _step(self, own: Polynomial, operand: Polynomial) -> None:
        """p < 0 is held as p <= 0, which keeps every point, or a whole step below 0 if p moves in steps."""
        below = Constraint(operand, upper=-self._ranges.step_of(operand))
        for row, flag in ((Constraint(operand, lower=0), own), (below, ONE - own)):
            self.rows += ((self._serving, part) for part in self.conditional(row, flag))
        self._shared[Operator.STEP, frozenset(operand.terms.items())] = own
        if opposite := self._shared.get((Operator.STEP, frozenset((-operand).terms.items()))):
            self._require(own + opposite - ONE, Push.DOWN)

    def _largest(self, own: Polynomial, operands: Sequence[Polynomial], push: Push) -> None:
        gaps = [minus(own, operand) for operand in operands]
        for gap in gaps:
            self._require(gap, Push.DOWN)
        if not push & Push.UP:
            return
        place = self._added(Operation(Operator.PLACE, tuple(operands)))
        count = len(operands) if len(operands) > 2 else 1
        flags = [self._added(Operation(Operator.FLAG, (place,), k)) for k in range(count)]
        if count == 1:
            flags.append(ONE - flags[0])
        else:
            self._require(
                Polynomial.from_terms(term for flag in (*flags, -ONE) for term in flag.terms.items())
            )
        for gap, flag in zip(gaps, flags, strict=True):
            self.rows += ((self._serving, row) for row in self.conditional(Constraint(gap, upper=0), flag))

    def multiplied_out(self, row: Constraint, number: int) -> Constraint | None:
        """A row c p/q + r within its sides, times q, where that adds no product that p/q would not."""
        operator, operands, _ = self.operations[number - self._statement.own]
        rest = Polynomial({m: c for m, c in row.body.terms.items() if m != (number,)})
        if (
            operator is not Operator.QUOTIENT
            or len(rest) > 1
            or rest.degree > 1
            or (rest and not is_short(operands[1]))
        ):
            return None
        if not (row.is_equality or math.isinf(row.lower) != math.isinf(row.upper)):
            return None
        slope, reach = exact(row.body.terms[number,]), self._ranges.of(operands[1])
        side = exact_end(row.upper if row.upper < math.inf else row.lower)
        push = Push.BOTH if row.is_equality else Push.DOWN if row.upper < math.inf else Push.UP
        # Where q may vanish, the product must not hold there.
        if reach.has_zero and not (
            push.times(slope) is self.convex_side(*operands)
            or (row.is_equality and not self._ranges.of(operands[0]).has_zero)
        ):
            return None
        factor = minus(Polynomial.constant(side), rest).scaled(1 / Fraction(slope))
        body, push = minus(operands[0], factor * operands[1].exactly()), push.times(slope).times(reach.sign)
        return Constraint(
            body, 0 if push & Push.UP else -math.inf, 0 if push & Push.DOWN else math.inf, row.name
        )


def _down(push: Push) -> Push:
    """The other side of a convex term is an equation, which bounds more."""
    return Push.DOWN | push
