"""The pieces of a leaf's proof, as JSON. Whatever they round off ends up in the checker's residual."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polyrelax.lasserre.system import Fact
from polyrelax.model.arrays import Floats
from polyrelax.model.polynomial import Monomial

Term = dict[str, Any]

_DIGITS = 13
_NEGLIGIBLE = 1e-14


@dataclass
class Proof:
    """`basis` holds the monomials whose squares have been left some slack, if any."""

    terms: list[Term]
    frame: list[tuple[int, float, float]] = field(default_factory=list)
    is_empty: bool = False
    basis: Sequence[Monomial] = ()

    def as_node(self) -> dict[str, Any]:
        return {**({"empty": True} if self.is_empty else {}), "frame": self.frame, "terms": self.terms}


def frame_of(shift: Floats, scale: Floats) -> list[tuple[int, float, float]]:
    """A fixed variable keeps the scale 1; its t is then zero."""
    entries = enumerate(zip(shift.tolist(), scale.tolist(), strict=True))
    return [(variable, a, b or 1.0) for variable, (a, b) in entries if (a, b) != (0, 1)]


def fact_entry(fact: Fact) -> list[Any]:
    if fact.kind in ("lower", "upper"):
        return ["least" if fact.kind == "lower" else "most", [fact.which]]
    return [fact.kind, fact.which, *([fact.number] if fact.kind == "step" else [])]


def short(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def weighted(facts: Iterable[list[Any]], weight: float) -> Term:
    return {"facts": list(facts), "weight": short(weight)}


def multiplied(fact: list[Any], monomials: Sequence[Monomial], coefficients: Floats) -> Term:
    """An equation times a polynomial."""
    pairs = zip(monomials, coefficients.tolist(), strict=True)
    return {"facts": [fact], "times": [[list(monomial), short(c)] for monomial, c in pairs if c]}


def squares(facts: Iterable[list[Any]], basis: Sequence[Monomial], gram: Floats) -> list[Term]:
    """The PSD part of a Gram matrix as a sum of squares with whole coefficients; no term if that is zero."""
    values, vectors = np.linalg.eigh(gram)
    if not 1e-100 < values[-1] < 1e100:
        return []
    kept = values > _NEGLIGIBLE * values[-1]
    exponent = math.ceil(math.log10(values[-1]) / 2) - _DIGITS
    rows = np.rint((vectors[:, kept] * np.sqrt(values[kept])).T / 10.0**exponent).astype(np.int64)
    weight = float(f"1e{2 * exponent}")
    return [
        {"facts": list(facts), "weight": weight, "basis": list(map(list, basis)), "squares": rows.tolist()}
    ]
