"""The 2 x 2 principal minors of [1 x'; x X] (Parabolic I, (4))."""

from __future__ import annotations

from polyrelax.relax.cones.parabolic import impose_diagonal
from polyrelax.relax.lifting import Lifting


def impose(lifting: Lifting) -> None:
    i, j = lifting.pairs()
    lifting.builder.rotated(lifting.entry(i, i), lifting.entry(j, j), lifting.entry(i, j))
    impose_diagonal(lifting)
