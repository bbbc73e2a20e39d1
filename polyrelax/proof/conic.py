"""Proofs from the dual point of a moment relaxation, or of a relaxation of the QCQP."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from polyrelax.conic.builder import Forms
from polyrelax.conic.program import ConeProgram, triangle_size, unpack
from polyrelax.conic.safe.bounds import project_dual
from polyrelax.lasserre import MomentRelaxation
from polyrelax.model.arrays import Floats
from polyrelax.proof.terms import Proof, Term, fact_entry, frame_of, multiplied, squares, weighted
from polyrelax.quadratize import Quadratization
from polyrelax.relax import Relaxation
from polyrelax.relax.lifting import ABOVE, BELOW, LOWER, NO_FACT, VARIABLE

_NEGLIGIBLE = 1e-13


def moment_proof(relaxation: MomentRelaxation, dual: Floats) -> Proof:
    dual, frame = project_dual(dual, relaxation.program.cones), relaxation.layout.outline.system.frame
    terms: list[Term] = []
    at = 0
    for equation in relaxation.layout.equations:
        part = dual[at : (at := at + len(equation.multipliers))]
        terms.append(
            multiplied(
                fact_entry(equation.weight.facts[0]), equation.multipliers, part * equation.weight.scale
            )
        )
    for block in relaxation.blocks:
        gram = unpack(dual[at : (at := at + triangle_size(len(block.basis)))], len(block.basis))
        terms += squares(map(fact_entry, block.weight.facts), block.basis, gram * block.weight.scale)
    return Proof(terms, frame_of(frame.shift, frame.scale))


def lifted_proof(relaxation: Relaxation, quadratization: Quadratization, dual: Floats) -> Proof:
    """Each variable of the QCQP stands for its monomial, so the rows that define them vanish."""
    lifting, program = relaxation.lifting, relaxation.program
    size, rows = len(quadratization.original.variables), len(quadratization.original.constraints)
    monomials = quadratization.lifted_monomials
    dual, cones = project_dual(dual, program.cones), program.cones
    tags = Forms.stack([*lifting.builder.linear_parts(), relaxation.separated or Forms.stack([])]).all_tags()

    def entry(kind: int, which: int) -> list[Any]:
        if kind in (ABOVE, BELOW):
            return ["above" if kind == ABOVE else "below", which - 1]
        # A monomial variable names the end that was used, which is wider than the checker's own.
        end = [float(lifting.box[kind != LOWER][which])] if which > size else []
        return ["least" if kind == LOWER else "most", list(monomials[which]), *end]

    terms: list[Term] = []
    smallest = _NEGLIGIBLE * np.abs(dual).max(initial=0)
    for row in np.flatnonzero(np.abs(dual[: cones.linear_rows]) > smallest).tolist():
        facts = [divmod(code, VARIABLE + 1)[::-1] for code in tags[row].tolist() if code != NO_FACT]
        if not facts or any(kind in (ABOVE, BELOW) and which > rows for kind, which in facts):
            continue
        if facts[-1][0] == VARIABLE:
            terms.append(multiplied(entry(*facts[0]), [monomials[facts[-1][1]]], dual[[row]]))
        elif len(facts) == 3:
            weight = 4 * dual[row] / lifting.box.width[[which for _, which in facts]].prod()
            mirror = [(LOWER + (kind == LOWER), which) for kind, which in facts]
            terms += [weighted((entry(*fact) for fact in product), weight) for product in (facts, mirror)]
        else:
            terms.append(weighted((entry(*fact) for fact in facts), dual[row]))
    untagged = [[row] for row in range(cones.zero, cones.linear_rows) if tags[row, 0] == NO_FACT]
    for indices, gram in _grams(relaxation, dual, untagged + list(_cone_rows(program)), smallest):
        terms += squares((), [monomials[index] for index in indices], gram)
    return Proof(terms)


def _cone_rows(program: ConeProgram) -> Iterator[list[int]]:
    for _, group in (*program.cones.second_order_groups, *program.cones.semidefinite_groups):
        yield from group.tolist()


def _grams(
    relaxation: Relaxation, dual: Floats, groups: list[list[int]], smallest: float
) -> Iterator[tuple[list[int], Floats]]:
    """A cone's rows, weighted by its dual, are a PSD form in (1, x); so is a cut that is no product."""
    program, order = relaxation.program, relaxation.lifting.order
    matrix, keys = program.matrix.tocsr(), np.concatenate([relaxation.keys, [0]])
    for rows in groups:
        if np.abs(dual[rows]).max() > smallest:
            span = slice(matrix.indptr[rows[0]], matrix.indptr[rows[-1] + 1])
            weights = (
                np.repeat(dual[rows], np.diff(matrix.indptr[rows[0] : rows[-1] + 2])) * matrix.data[span]
            )
            values = np.append(weights, program.constant[rows] @ dual[rows])
            indices, places = np.unique(
                np.divmod(keys[np.append(matrix.indices[span], -1)], order), return_inverse=True
            )
            gram = np.zeros((len(indices),) * 2)
            np.add.at(gram, tuple(places.reshape(2, -1)), values / 2)
            yield indices.tolist(), gram + gram.T
