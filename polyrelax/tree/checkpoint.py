"""A search saved as versioned JSON, in the model's own variables. docs/search.md gives the format."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyrelax.formats.files import read_text, write_text
from polyrelax.model.arrays import Floats
from polyrelax.model.errors import ModelError, Place
from polyrelax.model.intervals import Box
from polyrelax.model.problem import Problem
from polyrelax.presolve.reformulation import Reformulation
from polyrelax.tree.node import Node

FORMAT = "polyrelax checkpoint"
FORMAT_VERSION = 1

# Pairs of a variable's number in the model and its new end.
_Ends = list[tuple[int, float]]


def fingerprint(problem: Problem) -> str:
    """A hash of the mathematics, in doubles. Names, comments and the order of terms do not count."""
    digest = hashlib.sha256(str(problem.sense).encode())
    for variable in problem.variables:
        digest.update(
            repr((float(variable.lower) + 0.0, float(variable.upper) + 0.0, str(variable.kind))).encode()
        )
    for polynomial in problem.polynomials():
        digest.update(repr(sorted((m, float(c)) for m, c in polynomial.terms.items())).encode())
    digest.update(
        repr([(float(row.lower) + 0.0, float(row.upper) + 0.0) for row in problem.constraints]).encode()
    )
    return digest.hexdigest()


@dataclass(frozen=True)
class Saved:
    """Every point that matters either has a value of at least `floor`, or lies in one of the nodes."""

    point: Floats | None
    floor: float
    is_safe: bool
    explored: int
    nodes: list[tuple[float, int, _Ends, _Ends]]

    def boxes(self, reformulation: Reformulation, root: Box, size: int, model_size: int) -> Iterable[Node]:
        """The nodes in a workspace. Ends of variables that its presolve removed are dropped."""
        for bound, depth, lower, upper in self.nodes:
            box, ends = root.copy(), []
            for given, default in ((lower, -np.inf), (upper, np.inf)):
                values = np.full(model_size, default)
                values[[index for index, _ in given]] = [end for _, end in given]
                ends.append(reformulation.reduce(values))
            box.lower[:size], box.upper[:size] = (
                np.fmax(box.lower[:size], ends[0]),
                np.fmin(box.upper[:size], ends[1]),
            )
            if (box.lower <= box.upper).all():
                yield Node(box, bound, depth)


def _number(value: float) -> float | str:
    return value if math.isfinite(value) else str(value)


def save(path: str, model: str, saved: Saved) -> None:
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "model": model,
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
        if content["format_version"] != FORMAT_VERSION:
            raise ModelError(
                "this checkpoint is from a later release of polyrelax; upgrade to resume it", place
            )
        if content["model"] != fingerprint(problem):
            raise ModelError("this checkpoint belongs to another model; name another file", place)
        if content.pop("checksum") != _checksum(content):
            raise KeyError("checksum")

        def ends(pairs: Any) -> _Ends:
            return [(range(size)[index], float(end)) for index, end in pairs]

        nodes = [
            (float(bound), int(depth), ends(low), ends(high)) for bound, depth, low, high in content["nodes"]
        ]
        point = None if content["point"] is None else np.array(content["point"], float).reshape(size)
        return Saved(point, float(content["floor"]), bool(content["safe"]), int(content["explored"]), nodes)
    except ModelError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError):
        raise ModelError("this is not a checkpoint, or it is damaged; name another file", place) from None
