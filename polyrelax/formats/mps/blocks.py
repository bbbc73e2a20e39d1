"""The sections of an MPS file whose entries take several lines: sets, general and nonlinear constraints."""

from __future__ import annotations

from collections.abc import Callable

from polyrelax.formats.general import GeneralConstraints, add_ordered_set
from polyrelax.formats.mps.rows import Row
from polyrelax.formats.reading import Draft, number_from
from polyrelax.model.errors import ModelError, Place
from polyrelax.parse.source import located

SECTIONS = ("SOS", "GENCONS", "NLCONS", "NLOBJ")
# The fields of a block's first line, and then those of the others.
Lines = list[list[str]]


class Blocks:
    """They are collected first, since they may name columns and bounds that come later."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        # Each with the number of its first line.
        self._sets: list[tuple[int, Lines]] = []
        self._generals: list[tuple[int, Lines]] = []
        self._trees: list[tuple[int, Lines]] = []

    def open_objective(self, line: int) -> None:
        self._trees.append((line, [[]]))

    def read(self, section: str, fields: list[str], line: int, is_outdented: bool) -> None:
        if section == "SOS":
            blocks = self._sets
            opens = fields[0].upper() in ("S1", "S2") and (
                is_outdented or fields[0] not in self._draft.index_of
            )
            if not (opens or blocks):
                raise ModelError("expected S1 or S2, and the name of the set")
        else:
            blocks = self._generals if section == "GENCONS" else self._trees
            opens = is_outdented or not blocks
        if opens:
            blocks.append((line, []))
        blocks[-1][1].append(fields)

    def finish(self, place_of: Callable[[int], Place]) -> None:
        general = GeneralConstraints(self._draft).add_from_mps
        for blocks, add in ((self._sets, self._set), (self._generals, general), (self._trees, self._tree)):
            for line, (heading, *rest) in blocks:
                self._draft.operations.at = line
                try:
                    add(heading, rest)
                except (ModelError, OverflowError) as error:
                    raise located(error, place_of(line)) from None

    def _set(self, heading: list[str], members: Lines) -> None:
        index_of = self._draft.index_of
        if all(len(fields) == 1 for fields in members):
            members = [[fields[0], str(place)] for place, fields in enumerate(members)]
        if not all(len(fields) in (2, 3) and fields[-2] in index_of for fields in members):
            raise ModelError("each line of this set must have a column and its weight, or each only a column")
        weighted = [(number_from(fields[-1]), index_of[fields[-2]]) for fields in members]
        names = [name for name in heading[1:] if name != "SOS"]
        add_ordered_set(self._draft, int(heading[0][1]), weighted, "".join(names[:1]))

    def _tree(self, heading: list[str], rest: Lines) -> None:
        if heading and (len(heading) != 3 or heading[1] not in ("E", "L", "G")):
            raise ModelError("expected the name of a nonlinear constraint, E, L or G, and its side")
        sides = Row(heading[1], 0, side=self._draft.side(heading[2])).sides() if heading else None
        nodes = [word for fields in rest for word in fields]
        GeneralConstraints(self._draft).add_tree("".join(heading[:1]), nodes, sides)
