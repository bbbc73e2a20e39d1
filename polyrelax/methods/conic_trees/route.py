"""Which conic relaxation the nodes of a tree get, as one route for each."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from polyrelax.lasserre import build_system, choose_layout
from polyrelax.presolve.shapes import is_cornered, is_dense
from polyrelax.relax.choice import relaxation_cost
from polyrelax.run.context import Context
from polyrelax.run.route import Steps
from polyrelax.tree.node import Bounder
from polyrelax.tree.route import search_tree, set_up_work, tree_route

# The splitting method beats a general solver from the first size on, and loses to the LP past the last.
_SMALLEST_DENSE, _LARGEST_DENSE = 12, 150
# All products are worth their cost at each node up to the first size, and up to the last on a simplex.
_LARGEST_CONIC, _LARGEST_CORNERED = 22, 80
# The splitting method has a bound after any number of steps, so with no rival it waits no longer than this.
_LONGEST_WAIT = 0.4


def _is_simplex(context: Context) -> bool:
    """A dense quadratic in a corner of its box, which wants all products, and a general solver."""
    return (
        context.model.is_crowded
        and context.numeric.size <= _LARGEST_CORNERED
        and is_cornered(context.numeric)
    )


def _wants_sdp(context: Context) -> bool:
    """dnn and its Lagrangian form are the SDP with all products, which the tree has its own ways to solve."""
    return context.settings.allows("sdp", "dnn", "lagrangian-dnn") and bool(
        len(context.model.quadratization.qcqp.products[0])
    )


def _splits(context: Context) -> bool:
    qcqp = context.model.quadratization.qcqp
    is_curved = 2 * len(qcqp.curved_variables) >= qcqp.size or context.settings.relaxation is not None
    fits = qcqp.implied_box.is_finite and is_curved and _SMALLEST_DENSE <= qcqp.size <= _LARGEST_DENSE
    return _wants_sdp(context) and (fits or is_dense(qcqp))


def _dense(context: Context) -> Bounder | None:
    from polyrelax.methods.conic_trees.dense import DenseBounder

    return (
        DenseBounder(context.model.quadratization.qcqp, context.model.at_ends) if _splits(context) else None
    )


def _conic(context: Context) -> Bounder | None:
    from polyrelax.methods.conic_trees.bounders import ConicBounder

    qcqp, settings = context.model.quadratization.qcqp, context.settings
    cone, cuts = settings.relaxation or "sdp", settings.cuts or ("mccormick",)
    if _wants_sdp(context):
        cone, cuts = (
            "sdp",
            ("rlt",) if qcqp.size <= _LARGEST_CONIC or _is_simplex(context) else ("mccormick",),
        )
        if cuts != ("rlt",) and _splits(context):
            return None
    elif context.settings.allows("lp", "lasserre", "sdp", "dnn", "lagrangian-dnn"):
        return None
    return ConicBounder(qcqp, cone, cuts, settings.solver, relaxation_cost(qcqp, cone, cuts))


def _moments(context: Context) -> Bounder | None:
    from polyrelax.methods.conic_trees.bounders import MomentBounder

    settings = context.settings
    if settings.relaxation != "lasserre":
        return None
    system = build_system(context.numeric)
    layout = choose_layout(system, settings.order or max(system.lowest_order, 2), settings.sparsity, np.inf)
    return None if layout is None else MomentBounder(context.numeric, layout, settings.solver)


def _dense_weight(context: Context) -> float:
    """One matrix for all variables repays its cost where products are many, and rows few."""
    numeric = context.numeric
    if _is_simplex(context):
        return 0.1
    products = len(numeric.monomials) - numeric.size
    return (
        1.0 if products > 2 * numeric.size or numeric.row_count == 1 or context.settings.relaxation else 0.15
    )


def _conic_weight(context: Context) -> float:
    return 1.0 if context.findings.is_small or context.settings.relaxation or _is_simplex(context) else 0.1


def _steps(make: Callable[[Context], Bounder | None], context: Context) -> Steps:
    yield set_up_work(context)
    if context.is_left_to_tangents:
        return
    with context.building():
        bounder = make(context)
    if bounder is not None:
        yield min(bounder.root_work, _LONGEST_WAIT if make is _dense and context.model.is_crowded else np.inf)
        yield from search_tree(context, context.model, bounder)


ROUTES = (
    tree_route("dense sdp tree", partial(_steps, _dense), _dense_weight),
    tree_route("conic tree", partial(_steps, _conic), _conic_weight),
    tree_route("lasserre tree", partial(_steps, _moments)),
)
