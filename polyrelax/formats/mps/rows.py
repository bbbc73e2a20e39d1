"""A row of an MPS file, whose sides follow from its type, its right side and its range."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from polyrelax.formats.reading import Terms
from polyrelax.model.polynomial import Number, is_infinite


@dataclass(slots=True)
class Row:
    kind: str
    line: int
    terms: Terms = field(default_factory=dict)
    side: Number = 0
    span: Number | None = None
    has_side: bool = False

    def sides(self) -> tuple[Number, Number]:
        if self.kind == "E":
            other = self.side if self.span is None else self.side + self.span
            return (other, self.side) if self.span and self.span < 0 else (self.side, other)
        if self.span is None or is_infinite(self.span):
            return (-math.inf, self.side) if self.kind == "L" else (self.side, math.inf)
        width = max(self.span, -self.span)
        return (self.side - width, self.side) if self.kind == "L" else (self.side, self.side + width)
