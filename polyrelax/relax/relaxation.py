"""Builds a relaxation from a cone family and cut families, and reads its solutions."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from polyrelax.conic.builder import Forms
from polyrelax.conic.program import ConeProgram
from polyrelax.model.arrays import Floats, Indices
from polyrelax.model.errors import NotApplicable
from polyrelax.model.intervals import Box
from polyrelax.model.moments import Distribution
from polyrelax.model.polynomial import Monomial, monomial_text, multiply
from polyrelax.model.qcqp import QCQP
from polyrelax.model.settings import Settings
from polyrelax.relax.cones import convex_parts, cycles, dd, dnn, minors, parabolic, sdp, socp
from polyrelax.relax.cuts import bounds, rlt
from polyrelax.relax.exact_rows import exact_rows
from polyrelax.relax.lifting import Lifting
from polyrelax.relax.matrices import MatrixLifting, Rows, find_rows

Family = Callable[[Lifting], None]

# Up to this many variables, an SDP with triangle cuts lifts every product, so that every triple can be cut.
_COMPLETED = 150

_CONES: dict[str, Callable[[Lifting, Settings], None]] = {
    "lp": lambda lifting, _: None,
    "dd": lambda lifting, _: dd.impose(lifting),
    "parabolic": lambda lifting, _: parabolic.impose(lifting),
    "socp": lambda lifting, _: socp.impose(lifting),
    "eigen-socp": lambda lifting, _: None,
    "mixed": lambda lifting, settings: convex_parts.impose_diagonal_blocks(lifting, settings.blocks),
    "minors": lambda lifting, settings: minors.impose(lifting, settings.order or 2),
    "cycle-sdp": lambda lifting, _: cycles.impose(lifting),
    "sdp": lambda lifting, _: sdp.impose(lifting),
    "dnn": lambda lifting, _: dnn.impose(lifting),
}
# These families replace the quadratic rows by convex ones.
_UNDERESTIMATORS: dict[str, Callable[[Settings], convex_parts.Underestimator]] = {
    "eigen-socp": lambda _: convex_parts.by_eigenvalues,
    "mixed": lambda settings: convex_parts.by_blocks(settings.blocks),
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
    # Whether X is given in another basis, which keeps only its trace.
    is_rotated: bool = False

    def point(self, solution: Floats) -> Floats:
        return solution[: self.lifting.qcqp.size]

    def meanings(self, names: Sequence[str], monomials: Sequence[Monomial]) -> list[str]:
        """What each column stands for, given the original names and the monomial of each index."""
        order, is_matrix = self.lifting.order, isinstance(self.lifting, MatrixLifting)
        note = (
            " in the SDP's basis"
            if self.is_rotated
            else " and the rest of their rows' inner product" * is_matrix
        )
        first, second = (part.tolist() for part in np.divmod(self.keys[self.keys < order**2], order))
        entries = zip(first, second, strict=True)
        lifted = [
            monomial_text(multiply(monomials[i], monomials[j]), names) + note * bool(i) for i, j in entries
        ]
        return lifted + self.lifting.new_meanings

    def squares(self) -> tuple[Indices, Indices]:
        """The variables whose squares make up the trace of X, and the columns of its diagonal."""
        first, second = np.divmod(self.keys, self.lifting.order)
        columns = np.flatnonzero(first == second)
        return self.lifting.penalized_variables(first[columns]) - 1, columns

    def distribution(self, solution: Floats) -> Distribution:
        """x as a mean, and X - xx' as a covariance: whole on the PSD blocks, else its diagonal."""
        mean = self.point(solution)
        variance = np.zeros(len(mean))
        variables, columns = self.squares()
        if len(variables) == len(columns) and not self.is_rotated:
            variance[variables] = solution[columns] - mean[variables] ** 2
        blocks = []
        for clique in self.lifting.cliques:
            second_moments = solution[np.searchsorted(self.keys, self.lifting.key(clique[:, None], clique))]
            blocks.append((clique - 1, second_moments - np.outer(mean[clique - 1], mean[clique - 1])))
        return Distribution(mean, variance, blocks)


def matrix_rows(qcqp: QCQP, cone: str, cuts: Collection[str], settings: Settings) -> Rows | None:
    """The rows to lift by inner products. By default, only where no cut is lost by that."""
    if settings.lifting == "scalar" or cone != "parabolic" or settings.basis != "standard":
        return None
    if settings.lifting == "matrix" and set(cuts) - {"box"}:
        raise NotApplicable("matrix lifting has no single products for these cuts; use --cuts box")
    if set(cuts) - {"box", "mccormick"}:
        return None
    ends = np.array(qcqp.implied_box)[:, qcqp.curved_variables - 1]
    if settings.lifting == "auto" and cuts and np.isfinite(ends).any():
        return None
    if (rows := find_rows(qcqp)) is None and settings.lifting == "matrix":
        raise NotApplicable("the products of this model are not all inner products of rows of real variables")
    return rows


def relax(
    qcqp: QCQP,
    cone: str,
    cuts: Collection[str] = (),
    settings: Settings | None = None,
    *,
    known: Box | None = None,
    within: Box | None = None,
    penalized: bool = False,
    complete: bool = False,
) -> Relaxation:
    """Relaxes a minimization. `settings` gives the options of the family.

    `known` holds every feasible point. It only corrects the bound, and adds no constraint.
    `within` is a smaller box to keep to, which enters with the cuts.
    With `complete`, the cones cover every pair of the multiplied variables.
    """
    settings = settings or Settings()
    if within is None and not complete and (rows := matrix_rows(qcqp, cone, cuts, settings)) is not None:
        by_rows = MatrixLifting(qcqp, rows, known)
        by_rows.impose_model()
        if cuts:
            by_rows.impose_box()
        if penalized and settings.eta is not None:
            by_rows.cut_cliques += list(rows.heads[:, None])
        by_rows.impose_parabolic()
        return finish(by_rows, is_exact=False)
    lifting = Lifting(qcqp, within, known)
    lifting.impose_model(with_curved_rows=cone not in _UNDERESTIMATORS)
    if cone in _UNDERESTIMATORS:
        convex_parts.impose_rows(lifting, _UNDERESTIMATORS[cone](settings))
    multiplied = lifting.multiplied()
    if "triangle" in cuts and cone in ("sdp", "dnn") and 0 < len(multiplied) <= _COMPLETED:
        lifting.cut_cliques = [multiplied]
    elif "psd" in cuts:
        lifting.cut_cliques = sdp.cliques_of(*lifting.products())
    if cone != "dnn" and (strongest := next((name for name in _PRODUCT_CUTS if name in cuts), None)):
        _PRODUCT_CUTS[strongest](lifting)
    if penalized and settings.eta is not None:
        # The sufficient eta of Parabolic II assumes a penalty on every variable, also on a linear one.
        lifting.cut_cliques += list(np.setdiff1d(np.arange(1, lifting.order), multiplied)[:, None])
    if complete and len(multiplied := lifting.multiplied()):
        lifting.cut_cliques = [multiplied]
    if penalized and cone == "socp":
        # These minors allow X_ij != x_i x_j when the diagonal is exact (Parabolic I, Example 1),
        # so a penalty on the trace alone could never make them tight.
        parabolic.impose_pairs(lifting)
    _CONES[cone](lifting, settings)
    return finish(lifting, is_exact=cone not in _UNDERESTIMATORS)


def finish(lifting: Lifting, is_exact: bool) -> Relaxation:
    """`is_exact` says that each row is a product of facts, or has whole coefficients."""
    wanted = np.concatenate([np.arange(1, lifting.order), lifting.cut_keys()])
    every_variable = Forms(1, np.zeros(len(wanted), np.int64), wanted, np.zeros(len(wanted)))
    program, keys = lifting.builder.build(lifting.objective + every_variable, lifting.ranges)
    if lifting.qcqp.is_small:
        exact = cache(partial(exact_rows, lifting, program, keys)) if is_exact else lambda: None
        program = replace(program, exact=exact)
    return Relaxation(lifting, program, keys)
