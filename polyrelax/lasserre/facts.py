"""Names for what a model says, from which every row of a relaxation is a product."""

from __future__ import annotations

from typing import NamedTuple


class Fact(NamedTuple):
    """A polynomial that is nonnegative, or zero, at every feasible point of a box.

    above, below   body - lower and upper - body of constraint `which`
    lower, upper   x - lower and upper - x of variable `which`
    step           (x - k)(x - k - 1) of an integer variable, with k = `number`
    values         the product of x - v over the values v of a discrete variable, which is zero
    """

    kind: str
    which: int
    number: int = 0
