"""Polynomials in the flat arrays from which kernels work out their Taylor forms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from polyrelax.model.polynomial import Monomial, Number, powers

_MOST_ENTRIES = 40_000


class TooLarge(Exception):
    pass


class TaylorForms:
    """A row has an entry for each monomial that divides one of its own, since a shift brings those in."""

    def __init__(self, rows: Sequence[Mapping[Monomial, Number]], size: int) -> None:
        number: dict[Monomial, int] = {(): 0} | {(v,): v + 1 for v in range(size)}
        entries: list[tuple[Monomial, float]] = []
        slots: list[tuple[int, int, int, int]] = []
        starts = [0]
        for terms in rows:
            place = {monomial: len(entries) + at for at, monomial in enumerate(terms)}
            entries += ((monomial, float(c)) for monomial, c in terms.items())
            at = starts[-1]
            while at < len(entries):
                monomial, first = entries[at][0], 0
                for variable, exponent in powers(monomial):
                    rest, first = monomial[:first] + monomial[first + 1 :], first + exponent
                    if place.setdefault(rest, len(entries)) == len(entries):
                        entries.append((rest, 0.0))
                    slots.append((place[rest], at, variable, exponent))
                at += 1
                if len(entries) > _MOST_ENTRIES:
                    raise TooLarge
            starts.append(len(entries))
        for monomial in sorted((monomial for monomial, _ in entries), key=len):
            number.setdefault(monomial, len(number))
        target, source, moved, exponents = np.array(slots, np.int64).reshape(-1, 4).T
        # Horner's scheme makes as many passes as the highest power, each from the top down.
        step = np.repeat(np.arange(len(slots)), exponents)
        passes = np.arange(len(step)) - (np.cumsum(exponents) - exponents)[step]
        step = step[np.lexsort((-exponents[step], passes, moved[step]))]
        tree = [number[m[:-1]] for m in number], [m[-1] if m else 0 for m in number]
        factors = np.cumsum([0, *map(len, number)]), [v for m in number for v in m]
        self.arrays = (
            *(np.array(part, np.uint32) for part in (*tree, *factors)),
            np.array([m[::2] == m[1::2] for m in number]),
            *(np.array(part, np.uint32) for part in (starts, [number[m] for m, _ in entries])),
            np.array([c for _, c in entries], float),
            *(part[step].astype(np.uint32) for part in (target, source, moved)),
            max(map(len, number)),
        )
        self.steps = len(step) + len(entries)
