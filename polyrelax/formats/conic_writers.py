"""Writes a relaxation as SDPA sparse or as CBF."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polyrelax.conic.program import ConeProgram, triangle, triangle_size
from polyrelax.formats.writing import comment_text, float_text
from polyrelax.model.problem import Sense

FORMAT_VERSION = 1

# A matrix entry (row, column) as a weighted sum of the program's rows.
_Entry = tuple[int, int, list[tuple[int, float]]]


@dataclass(frozen=True)
class NamedProgram:
    """A relaxation of a problem with that sense; `meanings` says what each column stands for."""

    program: ConeProgram
    sense: Sense
    title: str
    meanings: Sequence[str]

    def comments(self, format: str, first: int) -> Iterator[str]:
        yield f"polyrelax {format} format, version {FORMAT_VERSION}"
        yield comment_text(self.title)
        for number, meaning in enumerate(self.meanings, first):
            yield f"variable {number} is {comment_text(meaning)}"


def _semidefinite_blocks(program: ConeProgram) -> Iterator[tuple[int, list[_Entry]]]:
    first = program.cones.first_semidefinite_row
    for order in program.cones.semidefinite:
        parts = zip(*(part.tolist() for part in triangle(order)), strict=True)
        yield order, [(i, j, [(first + k, 1 / weight)]) for k, (i, j, weight) in enumerate(parts)]
        first += triangle_size(order)


def _second_order_blocks(program: ConeProgram) -> Iterator[tuple[int, list[_Entry]]]:
    t = program.cones.linear_rows
    for size in program.cones.second_order:
        if size == 3:
            yield 2, [(0, 0, [(t, 1), (t + 1, 1)]), (0, 1, [(t + 2, 1)]), (1, 1, [(t, 1), (t + 1, -1)])]
        else:
            arrow: list[_Entry] = [(0, k, [(t + k, 1)]) for k in range(1, size)]
            yield size, [*arrow, *((k, k, [(t, 1.0)]) for k in range(size))]
        t += size


def _entries(
    program: ConeProgram, blocks: list[tuple[int, list[_Entry]]]
) -> list[tuple[int, int, int, int, float]]:
    """Sorted (column, block, i, j, value), with column 0 for the constant."""
    places = [(block, i, j) for block, (_, entries) in enumerate(blocks) for i, j, _ in entries]
    sums = (parts for _, entries in blocks for _, _, parts in entries)
    triples = np.array([(k, row, weight) for k, parts in enumerate(sums) for row, weight in parts]).reshape(
        -1, 3
    )
    where = triples[:, 0].astype(int), triples[:, 1].astype(int)
    mixing = sparse.csr_array((triples[:, 2], where), shape=(len(places), len(program.constant)))
    data = sparse.coo_array(
        mixing @ sparse.hstack([sparse.csc_array(program.constant[:, None]), program.matrix])
    )
    found = zip(data.coords[0].tolist(), data.coords[1].tolist(), data.data.tolist(), strict=True)
    # Dividing the packing's sqrt(2) out again costs the last digit.
    return sorted((column, *places[k], float(f"{value:.15g}")) for k, column, value in found if value)


def write_sdpa(named: NamedProgram) -> str:
    """The format has no constant, sense, equation or second-order cone."""
    program, cones = named.program, named.program.cones
    signed = [*((row, 1.0) for row in range(cones.linear_rows)), *((row, -1.0) for row in range(cones.zero))]
    blocks = [*_second_order_blocks(program), *_semidefinite_blocks(program)]
    sizes = [order for order, _ in blocks]
    if signed or not blocks:
        blocks.append((len(signed), [(k, k, [part]) for k, part in enumerate(signed)]))
        sizes.append(-max(len(signed), 1))
    lines = [f"* {line}" for line in named.comments("SDPA", 1)]
    lines[1:1] = [
        "* the model's bound is sign * (the minimum of this program + offset)",
        f"* sign {named.sense.sign}",
        f"* offset {float_text(program.offset)}",
    ]
    lines += [str(len(program.cost)), str(len(sizes)), " ".join(map(str, sizes))]
    lines.append(" ".join(map(float_text, program.cost.tolist())))
    for column, block, i, j, value in _entries(program, blocks):
        lines.append(f"{column} {block + 1} {i + 1} {j + 1} {float_text(value if column else -value)}")
    return "\n".join([*lines, ""])


def write_cbf(named: NamedProgram) -> str:
    program, cones, sign = named.program, named.program.cones, named.sense.sign
    size, rows = len(program.cost), cones.first_semidefinite_row
    lines = [f"# {line}" for line in named.comments("CBF", 0)]
    lines += ["VER", "3", "", "OBJSENSE", "MIN" if sign > 0 else "MAX", "", "VAR", f"{size} 1", f"F {size}"]

    def section(name: str, entries: Sequence[str], lead: str = "") -> None:
        if entries:
            lines.extend(["", name, f"{lead}{len(entries)}", *entries])

    section("PSDCON", list(map(str, cones.semidefinite)))
    domains = [("L=", cones.zero), ("L+", cones.nonnegative), *(("Q", size) for size in cones.second_order)]
    section("CON", [f"{name} {count}" for name, count in domains if count], f"{rows} ")
    section("OBJACOORD", [f"{j} {float_text(sign * c)}" for j, c in enumerate(program.cost.tolist()) if c])
    if program.offset and math.isfinite(program.offset):
        lines += ["", "OBJBCOORD", float_text(sign * program.offset)]
    linear = sparse.coo_array(program.matrix.tocsr()[:rows])
    found = zip(linear.coords[0].tolist(), linear.coords[1].tolist(), linear.data.tolist(), strict=True)
    section("ACOORD", [f"{i} {j} {float_text(value)}" for i, j, value in found])
    section("BCOORD", [f"{i} {float_text(b)}" for i, b in enumerate(program.constant[:rows].tolist()) if b])
    entries = _entries(program, list(_semidefinite_blocks(program)))
    section(
        "HCOORD", [f"{b} {column - 1} {j} {i} {float_text(v)}" for column, b, i, j, v in entries if column]
    )
    section("DCOORD", [f"{b} {j} {i} {float_text(v)}" for column, b, i, j, v in entries if not column])
    return "\n".join([*lines, ""])
