"""A proof from the multipliers of the splitting method, on the node's own frame."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from polyrelax.methods.conic_trees.dense import DenseBounder, NodeProgram
from polyrelax.model.arrays import Floats, Indices
from polyrelax.proof.terms import Proof, Term, frame_of, multiplied, squares, weighted


def dense_proof(bounder: DenseBounder, program: NodeProgram) -> Proof:
    frame, warm, numeric = program.frame, program.multipliers(), bounder.qcqp.numeric
    terms = [
        weighted([["above" if weight > 0 else "below", row - 1]], abs(weight))
        for row, weight in enumerate(warm.row_multipliers.tolist())
        if weight
    ]
    for index in frame.members[1:].tolist():
        weight = program.diagonal_weight(warm.diagonal_multipliers[index]) / frame.radius[index] ** 2
        if weight < 0:
            terms.append(weighted([_side(index, 1), _side(index, -1)], -weight))
        elif weight and not bounder.qcqp.implied[index - 1].is_two_valued:
            terms.append(weighted([["step", index - 1, math.floor(frame.centre[index])]], weight))
    terms += _cut_terms(program, warm.codes, warm.cut_multipliers)

    slack = program.solver.unpacked(program.solver.slack(program.solver.multipliers)) * program.scale
    span = np.eye(frame.order) if program.face is None else program.face.basis
    inner = span.T @ slack @ span
    least = min(float(np.linalg.eigvalsh(inner)[0]), 0.0)
    gram = span @ (inner - least * np.eye(len(inner))) @ span.T
    basis = [(), *((index - 1,) for index in frame.members[1:].tolist())]
    terms += squares((), basis, gram)
    if program.face is not None:
        # The rest vanishes on the face, so it is the linear equations times affine forms.
        forms = frame.affine(bounder.equations, numeric.sides.lower[bounder.equations])
        rest = slack - gram - least * np.eye(frame.order)
        factors = np.linalg.pinv(forms.T, 1e-9) @ (rest + rest @ span @ span.T)
        terms += [
            multiplied(["above", row - 1], basis, own)
            for row, own in zip(bounder.equations.tolist(), factors, strict=True)
        ]
    return Proof(terms, frame_of(frame.centre[1:], frame.radius[1:]))


def _side(index: int, sign: float) -> list[Any]:
    """radius * (1 + sign * t)."""
    return ["least" if sign > 0 else "most", [index - 1]]


def _cut_terms(program: NodeProgram, codes: Indices, multipliers: Floats) -> Iterator[Term]:
    cuts, radius, rows = program.cuts, program.frame.radius, program.inequality_sides
    for code, weight in zip(codes.tolist(), cuts.weights(codes, multipliers).tolist(), strict=True):
        if code < 0:
            facts = []
            for form in cuts.factors(code):
                index, is_upper = divmod(form - len(rows), 2)
                facts.append(
                    _side(index, -is_upper or 1)
                    if index >= 0
                    else [("above", "below")[rows[form][1]], rows[form][0] - 1]
                )
                weight /= radius[index] or np.inf if index >= 0 else 1.0
            if weight:
                yield weighted(facts, weight)
            continue
        # 1 + ab + ac + bc is half of (1 + a)(1 + b)(1 + c) + (1 - a)(1 - b)(1 - c), or one product if a is 1.
        members, signs = cuts.sets.decoded(np.array([code]))[0]
        corners = [pair for pair in zip(members[0].tolist(), signs[0].tolist(), strict=True) if pair[0]]
        weight /= math.prod(radius[index] for index, _ in corners) * (len(corners) - 1)
        for flip in (1, -1)[: len(corners) - 1]:
            yield weighted((_side(index, flip * sign) for index, sign in corners), weight)
