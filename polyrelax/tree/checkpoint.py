"""A search saved as versioned JSON, in the model's own variables. docs/search.md gives the format."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polyrelax.formats.files import read_text, write_text
from polyrelax.model.arrays import Floats
from polyrelax.model.errors import ModelError, Place
from polyrelax.model.intervals import Box
from polyrelax.model.problem import Problem
from polyrelax.presolve.elimination import leans_on_last_digits
from polyrelax.presolve.reformulation import Reformulation
from polyrelax.quadratize.quadratization import reduce_powers
from polyrelax.tree.node import Node

FORMAT = "polyrelax checkpoint"
FORMAT_VERSION = 2

# Pairs of a variable's number in the model and its new end.
_Ends = list[tuple[int, float]]


def fingerprint(problem: Problem, version: int = FORMAT_VERSION) -> str:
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
    if version > 1:
        limits = [end for variable in problem.variables for end in (variable.lower, variable.upper)]
        limits += [end for row in problem.constraints for end in (row.lower, row.upper)]
        coefficients = (c for p in problem.polynomials() for _, c in sorted(p.terms.items()))
        # Whole numbers that share a double make different models.
        lost = [int(n) for n in (*limits, *coefficients) if n != float(n) and n == int(n)]
        digest.update(repr(lost).encode())
    return digest.hexdigest()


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
        if (version := content["format_version"]) not in range(1, FORMAT_VERSION + 1):
            raise ModelError(
                "this checkpoint is from a later release of polyrelax; upgrade to resume it", place
            )
        is_same = content["model"] == fingerprint(problem, version)
        if not (is_same or (version == 1 and content["model"] == fingerprint(_capped(problem), version))):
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
    # Version 1 comes from a presolve that took a nearly cancelled side for zero, and so could lose points.
    has_holes = version == 1 and (
        not is_same or leans_on_last_digits(reduce_powers(problem.as_minimization()))
    )
    return saved.only_its_point() if has_holes or (problem.is_small and not saved.is_safe) else saved


def _capped(problem: Problem) -> Problem:
    """The problem as version 1 knew it, when the GAMS reader gave integers an upper bound of its own."""
    caps = {index: remark.above for remark in problem.remarks for index in remark.variables}
    variables = (
        replace(old, upper=caps.get(index, old.upper)) for index, old in enumerate(problem.variables)
    )
    return replace(problem, variables=tuple(variables))
