"""A search saved as versioned JSON, in the model's own variables. docs/search.md gives the format."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from polyrelax.formats.files import read_text, write_text
from polyrelax.model.arrays import Floats
from polyrelax.model.check import check_point
from polyrelax.model.errors import ModelError, Place
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.problem import Problem
from polyrelax.presolve.reformulation import Reformulation
from polyrelax.tree.fingerprints import Match, fingerprint, match
from polyrelax.tree.node import Node

FORMAT = "polyrelax checkpoint"
FORMAT_VERSION = 3

# Pairs of a variable's number in the model and its new end.
_Ends = list[tuple[int, float]]


@dataclass(frozen=True)
class Saved:
    """Either the optimum is at least `floor`, or an optimal point lies in a node and respects its bound.

    That holds whatever the saving run assumed of some optimum. The run that resumes must assume nothing more
    of the kind, since it might keep only an optimum that the other has given up.
    """

    point: Floats | None
    floor: float
    is_safe: bool
    explored: int
    nodes: list[tuple[float, int, _Ends, _Ends]]

    @property
    def bound(self) -> float:
        return min([self.floor, *(node[0] for node in self.nodes)])

    def only_its_point(self) -> Saved:
        return Saved(self.point, math.inf, True, self.explored, [(-math.inf, 0, [], [])])

    def boxes(self, reformulation: Reformulation, root: Box, size: int, model_size: int) -> Iterable[Node]:
        """The nodes in a workspace. Ends of variables that its presolve removed are dropped."""
        for bound, depth, lower, upper in self.nodes:
            box, ends = root.copy(), []
            for given, outward in ((lower, -np.inf), (upper, np.inf)):
                values = np.full(model_size, outward)
                values[[index for index, _ in given]] = [end for _, end in given]
                # Taking off a shift may round.
                moved = reformulation.reduce(values)
                ends.append(np.where(moved % 1 == 0, moved, np.nextafter(moved, outward)))
            box.lower[:size], box.upper[:size] = (
                np.fmax(box.lower[:size], ends[0]),
                np.fmin(box.upper[:size], ends[1]),
            )
            if (box.lower <= box.upper).all():
                yield Node(box, bound, depth)


def _number(value: float) -> float | str:
    return value if math.isfinite(value) else str(value)


def save(path: str, problem: Problem, saved: Saved) -> None:
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "model": fingerprint(problem),
        "point": None if saved.point is None else saved.point.tolist(),
        "floor": _number(saved.floor),
        "safe": saved.is_safe,
        "explored": saved.explored,
        "nodes": [[_number(bound), depth, lower, upper] for bound, depth, lower, upper in saved.nodes],
    }
    write_text(path, json.dumps(content | {"checksum": _checksum(content)}, separators=(",", ":")) + "\n")


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def described(
    nodes: Iterable[Node], root: Box, reformulation: Reformulation, size: int
) -> list[tuple[float, int, _Ends, _Ends]]:
    """Each node by the ends in which it differs from the root."""
    numbers = np.arange(size) if reformulation.kept is None else reformulation.kept
    shift = reformulation.restore(np.zeros(size))[numbers]
    # Scales are powers of two, so rounding the exponent removes what the shift has cost this difference.
    scale = np.exp2(np.rint(np.log2(reformulation.restore(np.full(size, 2.0**60))[numbers] - shift)) - 60)

    def ends(own: Floats, shared: Floats, outward: int) -> _Ends:
        moved = np.flatnonzero(own[:size] != shared[:size])
        values = shift[moved] + scale[moved] * own[moved]
        is_exact = (values - shift[moved]) / scale[moved] == own[moved]
        values = np.where(is_exact, values, np.nextafter(values, outward * np.inf))
        return list(zip(numbers[moved].tolist(), values.tolist(), strict=True))

    return [
        (n.bound, n.depth, ends(n.box.lower, root.lower, -1), ends(n.box.upper, root.upper, 1)) for n in nodes
    ]


def load(path: str, problem: Problem) -> Saved | None:
    """None if there is no such file yet."""
    if not os.path.exists(path):
        return None
    place, size = Place(path), len(problem.variables)
    try:
        content = json.loads(read_text(path))
        if content["format"] != FORMAT:
            raise KeyError("format")
        if (version := content["format_version"]) not in range(1, FORMAT_VERSION + 1):
            raise ModelError(
                "this checkpoint is from a later release of polyrelax; upgrade to resume it", place
            )
        known = match(problem, content["model"], version)
        if known is Match.OTHER or (known is Match.UNKNOWN and not _fits(content["point"], problem)):
            raise ModelError("this checkpoint belongs to another model; name another file", place)
        if content.pop("checksum") != _checksum(content):
            raise KeyError("checksum")

        def ends(pairs: Any) -> _Ends:
            return [(range(size)[index], float(end)) for index, end in pairs]

        nodes = [
            (float(bound), int(depth), ends(low), ends(high)) for bound, depth, low, high in content["nodes"]
        ]
        point = None if content["point"] is None else np.array(content["point"], float).reshape(size)
        saved = Saved(point, float(content["floor"]), bool(content["safe"]), int(content["explored"]), nodes)
    except ModelError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError):
        raise ModelError("this is not a checkpoint, or it is damaged; name another file", place) from None
    if known is Match.UNKNOWN:
        _keep_a_copy(path, version)
    return (
        saved if known is Match.WHOLE and (saved.is_safe or not problem.is_small) else saved.only_its_point()
    )


def _fits(point: Any, problem: Problem) -> bool:
    if not isinstance(point, list) or len(point) != len(problem.variables):
        return False
    return check_point(NumericProblem(problem), np.array(point, float)).is_feasible


def _keep_a_copy(path: str, version: int) -> None:
    """The search will overwrite the file, which may after all belong to a model much like this one."""
    copies = (f"{path}.v{version}" + f".{number}" * (number > 1) for number in count(1))
    write_text(next(copy for copy in copies if not os.path.exists(copy)), read_text(path))
