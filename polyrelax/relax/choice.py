"""Which relaxation of a QCQP to build, and what it will cost."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from polyrelax.conic.program import triangle_size
from polyrelax.conic.solvers import ConeSolver
from polyrelax.model import costs
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.monomials import MonomialTable
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.qcqp import QCQP
from polyrelax.model.settings import Settings
from polyrelax.presolve.bounds import feasible_box
from polyrelax.quadratize import Quadratization
from polyrelax.relax.basis import in_sdp_basis
from polyrelax.relax.cones.sdp import cliques_of
from polyrelax.relax.cuts import rlt
from polyrelax.relax.lifting import Lifting
from polyrelax.relax.relaxation import Relaxation, relax

# A dense block of this order is cheap enough that a sparse model, too, gains from all products.
_RLT_ORDER = 80
# Past this many products, even finding the cliques takes long, and they are taken for one block.
_MOST_COMPLETED = 30_000


def known_ranges(quadratization: Quadratization) -> Box | None:
    """Implied ranges of a QCQP's variables. They change no relaxation, but let its bound be corrected."""
    box = feasible_box(NumericProblem(quadratization.original))
    return None if box is None else box.join(MonomialTable.of(quadratization.expansions).ranges(box))


def relaxation_for(
    qcqp: QCQP, cone: str, cuts: Collection[str], settings: Settings, deadline: Deadline, **options: Any
) -> Relaxation:
    """As `relax`, but in the basis that the settings ask for, which takes solving the SDP first."""
    if cone != "parabolic" or settings.basis == "standard":
        return relax(qcqp, cone, cuts, settings, **options)
    parabolic, sdp = (relax(qcqp, name, cuts, settings, complete=True, **options) for name in (cone, "sdp"))
    return in_sdp_basis(parabolic, sdp, lambda program: ConeSolver(program, settings.solver).solve(deadline))


def wants_all_products(qcqp: QCQP) -> bool:
    """Whether one dense block with `rlt` is likely to repay its size."""
    numeric, first = qcqp.numeric, qcqp.factors[0]
    curved = np.unique(numeric.term_row[(first[numeric.term_monomial] > 0) & (numeric.term_row > 0)])
    is_tied = len(curved) < numeric.row_count - 1 or len(qcqp.products[0]) > 4 * qcqp.size
    return qcqp.size < (_RLT_ORDER if is_tied else 20)


def relaxation_cost(qcqp: QCQP, cone: str, cuts: Collection[str]) -> float:
    first, second = qcqp.products
    entries: float = (
        len(qcqp.numeric.term_row) + 2 * qcqp.size + (12 if "mccormick" in cuts else 2) * len(first)
    )
    if "rlt" in cuts or cone == "dnn":
        order = qcqp.size + 1
        return costs.conic([order], entries + 0.3 * rlt.entry_count(Lifting(qcqp)) + triangle_size(order))
    if cone not in ("sdp", "cycle-sdp") or not len(first):
        return costs.conic([], entries + 6 * len(first))
    cliques = cliques_of(first, second) if len(first) <= _MOST_COMPLETED else [qcqp.curved_variables]
    return costs.conic([len(clique) + 1 for clique in cliques], entries)


def choose_relaxation(qcqp: QCQP, seconds: float) -> tuple[str, tuple[str, ...]]:
    """The strongest relaxation that should fit in the time."""
    if not len(qcqp.products[0]):
        return "lp", ("box",)
    choices = [("sdp", ("rlt",))] * wants_all_products(qcqp) + [
        ("sdp", ("mccormick",)),
        ("parabolic", ("mccormick",)),
    ]
    return next(
        (choice for choice in choices if relaxation_cost(qcqp, *choice) <= seconds), ("parabolic", ("box",))
    )
