"""A complex variable z is the two real ones named re(z) and im(z). The names survive every reformulation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any


def part_names(name: str) -> tuple[str, str]:
    return f"re({name})", f"im({name})"


def complex_variables(names: Sequence[str]) -> dict[str, tuple[int, int]]:
    """Each complex variable, with the numbers of its real and imaginary part."""
    index_of = {name: index for index, name in enumerate(names) if name.startswith(("re(", "im("))}
    wholes = (name[3:-1] for name in index_of if name.startswith("re("))
    parts = {whole: part_names(whole) for whole in wholes}
    return {
        whole: (index_of[re], index_of[im])
        for whole, (re, im) in parts.items()
        if {re, im} <= index_of.keys()
    }


def named_values(names: Sequence[str], values: Sequence[float]) -> dict[str, Any]:
    """The first values by name, with a complex one as [re, im]."""
    parts = complex_variables(names)
    joined = {re: (whole, [values[re], values[im]]) for whole, (re, im) in parts.items()}
    hidden = {im for _, im in parts.values()}
    entries = enumerate(zip(names, values[: len(names)], strict=True))
    return dict(joined.get(index, entry) for index, entry in entries if index not in hidden)
