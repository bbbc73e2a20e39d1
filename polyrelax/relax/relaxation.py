"""Builds a relaxation from a cone family and cut families, and reads its solutions."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from polyrelax.conic.builder import Forms
from polyrelax.conic.program import ConeProgram
from polyrelax.model.arrays import Floats, Indices
from polyrelax.model.intervals import Box
from polyrelax.model.moments import Spread
from polyrelax.model.polynomial import Monomial, monomial_text, multiply
from polyrelax.model.qcqp import QCQP
from polyrelax.relax.cones import parabolic, sdp, socp
from polyrelax.relax.cuts import bounds, rlt
from polyrelax.relax.lifting import Lifting, with_constant

Family = Callable[[Lifting], None]

# Up to this many variables, an SDP with triangle cuts lifts every product, so that every triple can be cut.
_COMPLETED = 150

_CONES: dict[str, Family] = {
    "lp": lambda lifting: None,
    "parabolic": parabolic.impose,
    "socp": socp.impose,
    "sdp": sdp.impose,
}
# Each of these holds the ones after it.
_PRODUCT_CUTS: dict[str, Family] = {
    "rlt": rlt.impose,
    "mccormick": bounds.impose_mccormick,
    "box": bounds.impose_box,
}


@dataclass(frozen=True)
class Relaxation:
    """The first columns of the program are the variables of the QCQP; the others are entries of X."""

    lifting: Lifting
    program: ConeProgram
    keys: Indices
    # The cuts that were found by separation, which are the last inequalities.
    separated: Forms | None = None

    def point(self, solution: Floats) -> Floats:
        return solution[: self.lifting.qcqp.size]

    def meanings(self, names: Sequence[str], expansions: Sequence[Monomial]) -> list[str]:
        """What each column stands for, given the original variables and the monomials of the others."""
        monomials = [(), *((index,) for index in range(len(names))), *expansions]
        first, second = (part.tolist() for part in np.divmod(self.keys, self.lifting.order))
        return [
            monomial_text(multiply(monomials[i], monomials[j]), names)
            for i, j in zip(first, second, strict=True)
        ]

    def squares(self) -> tuple[Indices, Indices]:
        """The variables whose square is lifted, and the columns of those squares."""
        first, second = np.divmod(self.keys, self.lifting.order)
        columns = np.flatnonzero(first == second)
        return first[columns] - 1, columns

    def spread(self, solution: Floats) -> Spread:
        """x as a mean, and X - xx' as a covariance: whole on the PSD blocks, else its diagonal."""
        mean = self.point(solution)
        variance = np.zeros(len(mean))
        variables, columns = self.squares()
        variance[variables] = solution[columns] - mean[variables] ** 2
        blocks = []
        for clique in self.lifting.cliques:
            second_moments = solution[np.searchsorted(self.keys, self.lifting.key(clique[:, None], clique))]
            blocks.append((clique - 1, second_moments - np.outer(mean[clique - 1], mean[clique - 1])))
        return Spread(mean, variance, blocks)


def relax(
    qcqp: QCQP,
    cone: str,
    cuts: Collection[str] = (),
    *,
    known: Box | None = None,
    within: Box | None = None,
    penalized: bool = False,
) -> Relaxation:
    """Relaxes a minimization.

    `known` holds every feasible point. It only corrects the bound, and adds no constraint.
    `within` is a smaller box to keep to, which enters with the cuts.
    """
    lifting = Lifting(qcqp, within)
    lifting.impose_model()
    multiplied = lifting.multiplied()
    if "triangle" in cuts and cone == "sdp" and 0 < len(multiplied) <= _COMPLETED:
        lifting.cut_cliques = [multiplied]
    elif "psd" in cuts:
        lifting.cut_cliques = sdp.cliques_of(*lifting.products())
    if strongest := next((name for name in _PRODUCT_CUTS if name in cuts), None):
        _PRODUCT_CUTS[strongest](lifting)
    if penalized and cone == "socp":
        # These minors allow X_ij != x_i x_j when the diagonal is exact (Parabolic I, Example 1),
        # so a penalty on the trace alone could never make them tight.
        parabolic.impose_pairs(lifting)
    _CONES[cone](lifting)
    return finish(lifting, known)


def finish(lifting: Lifting, known: Box | None = None) -> Relaxation:
    box = lifting.box if known is None else with_constant(known)
    wanted = np.concatenate([np.arange(1, lifting.order), lifting.cut_keys()])
    every_variable = Forms(1, np.zeros(len(wanted), np.int64), wanted, np.zeros(len(wanted)))
    program, keys = lifting.builder.build(
        lifting.objective + every_variable, lambda keys: lifting.ranges(keys, box)
    )
    return Relaxation(lifting, program, keys)
