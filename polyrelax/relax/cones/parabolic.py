"""X_ii + X_jj +- 2 X_ij >= (x_i +- x_j)^2 (Parabolic I, (9))."""

from __future__ import annotations

from polyrelax.relax.lifting import Lifting


def impose_diagonal(lifting: Lifting) -> None:
    """X_ii >= x_i^2."""
    variables = lifting.multiplied()
    lifting.builder.paraboloids(lifting.entry(variables, variables), lifting.entry(0, variables))


def impose_pairs(lifting: Lifting) -> None:
    i, j = lifting.pairs()
    for sign in (1.0, -1.0):
        lifted = lifting.entry(i, i) + lifting.entry(j, j) + lifting.entry(i, j, 2 * sign)
        lifting.builder.paraboloids(lifted, lifting.entry(0, i) + lifting.entry(0, j, sign))


def impose(lifting: Lifting) -> None:
    impose_pairs(lifting)
    impose_diagonal(lifting)
