"""The lifted space of a QCQP: the entries of [1 x'; x X], in which every constraint is linear."""

from __future__ import annotations

import numpy as np

from polyrelax.conic.builder import Builder, Forms
from polyrelax.model import intervals
from polyrelax.model.arrays import Floats, Indices, expand_ranges
from polyrelax.model.caching import cached_property
from polyrelax.model.complex import complex_variables
from polyrelax.model.intervals import Box
from polyrelax.model.problem import Kind
from polyrelax.model.qcqp import QCQP

# A linear row is tagged with the factors that it is the product of, so that a certificate can name them:
# a side of a row, a bound, or for an equation any variable. Three bounds stand for a triangle inequality.
NO_FACT, ABOVE, BELOW, LOWER, UPPER, VARIABLE = range(-1, 5)


class Lifting:
    """Index 0 is the constant and index k + 1 is variable k, so the key of a variable is its index."""

    def __init__(self, qcqp: QCQP, within: Box | None = None, known: Box | None = None) -> None:
        self.qcqp = qcqp
        self.order = qcqp.size + 1
        self.box = with_constant(within or qcqp.implied_box)
        self.known = self.box if known is None else with_constant(known)
        self.builder = Builder()
        # The index sets on which the matrix is PSD, each without the constant.
        self.cliques: list[Indices] = []
        # The index sets whose products are all lifted, whether or not they occur.
        self.cut_cliques: list[Indices] = []
        self.model_inequalities = 0
        # Variables that are no entry of the matrix have the keys from order^2 on.
        self.new_meanings: list[str] = []
        self._new_ranges: list[tuple[float, float]] = []

    def key(self, first: Indices | int, second: Indices | int) -> Indices:
        return np.asarray(np.minimum(first, second) * self.order + np.maximum(first, second))

    def entry(self, first: Indices | int, second: Indices | int, weight: Floats | float = 1.0) -> Forms:
        return Forms.of_columns((self.key(first, second), weight))

    def mapped_product(self, scale: Floats, shift: Floats, i: Indices, j: Indices) -> Forms:
        """The products t_i t_j, where t = scale x + shift."""
        return Forms.of_columns(
            (self.key(i, j), scale[i] * scale[j]),
            (i, scale[i] * shift[j]),
            (j, shift[i] * scale[j]),
            (0, shift[i] * shift[j]),
        )

    @cached_property
    def rows(self) -> Forms:
        """The objective, then the body of each constraint."""
        numeric = self.qcqp.numeric
        keys = self.key(*self.qcqp.factors)[numeric.term_monomial]
        return Forms(numeric.row_count, numeric.term_row, keys, numeric.term_coefficient)

    @cached_property
    def objective(self) -> Forms:
        return self.rows.take(np.zeros(1, np.int64)).shifted(self.qcqp.numeric.offset)

    def new_variable(self, lower: float, upper: float, meaning: str) -> Forms:
        self._new_ranges.append((lower, upper))
        self.new_meanings.append(meaning)
        return Forms.of_columns((self.order**2 + len(self._new_ranges) - 1, 1.0))

    def curved_rows(self) -> Indices:
        """The constraints that hold a product."""
        return np.setdiff1d(self.rows.row[self.rows.key >= self.order], [0])

    def penalized_variables(self, diagonal: Indices) -> Indices:
        """The variables whose squares these diagonal entries hold."""
        return diagonal

    def complex_nodes(self) -> tuple[Indices, Indices]:
        """For each index, the real part of its variable, and the other part. A real variable is both."""
        node, partner = np.arange(self.order), np.arange(self.order)
        real, imaginary = (
            np.array(list(complex_variables(self.qcqp.problem.names).values()), int).reshape(-1, 2).T + 1
        )
        node[imaginary], partner[real], partner[imaginary] = real, imaginary, real
        return node, partner

    def sided_rows(self, rows: Indices) -> tuple[Forms, Forms]:
        """The given constraints, as forms that equal zero and forms that are nonnegative."""
        lower, upper = self.qcqp.numeric.sides.take(rows)
        return sided(self.rows.take(rows), Box(lower, upper), rows, (ABOVE, BELOW))

    def bound_forms(self, box: Box, indices: Indices) -> tuple[Forms, Forms]:
        return sided(Forms.of_columns((indices, 1.0)), box.take(indices), indices, (LOWER, UPPER))

    def impose_model(self, with_curved_rows: bool = True) -> None:
        """The constraints and bounds as written, with X_ii = x_i for binaries and X_ii = 1 for spins."""
        numeric, builder = self.qcqp.numeric, self.builder
        left_out = () if with_curved_rows else self.curved_rows()
        for equations, inequalities in (
            self.sided_rows(np.setdiff1d(np.arange(1, numeric.row_count), left_out)),
            self.bound_forms(with_constant(numeric.box), np.arange(1, self.order)),
        ):
            builder.zero(equations)
            builder.nonnegative(inequalities)
            self.model_inequalities += inequalities.count
        binaries = np.flatnonzero(self.qcqp.of_kind(Kind.BINARY)) + 1
        spins = np.flatnonzero(self.qcqp.of_kind(Kind.SPIN)) + 1
        builder.zero(self.entry(binaries, binaries) + self.entry(0, binaries, -1.0))
        builder.zero(self.entry(spins, spins).shifted(-1.0))

    def cut_keys(self) -> Indices:
        return np.concatenate(
            [np.zeros(0, np.int64), *(self.key(c[:, None], c).ravel() for c in self.cut_cliques)]
        )

    def products(self) -> tuple[Indices, Indices]:
        """The entries (i, j) of X, i <= j, that occur so far."""
        keys = np.concatenate([self.builder.keys(), self.objective.key, self.cut_keys()])
        first, second = np.divmod(np.unique(keys[keys < self.order**2]), self.order)
        return first[first > 0], second[first > 0]

    def pairs(self) -> tuple[Indices, Indices]:
        first, second = self.products()
        return first[first < second], second[first < second]

    def multiplied(self) -> Indices:
        """The variables that occur in a product so far."""
        return np.union1d(*self.products())

    def multiply(self, left: Forms, right: Forms) -> Forms:
        """Form by form, the products of two lists of forms in x whose entries are in row order."""
        lengths = right.lengths()
        entry, other = expand_ranges((np.cumsum(lengths) - lengths)[left.row], lengths[left.row])
        keys = self.key(left.key[entry], right.key[other])
        products = Forms(left.count, left.row[entry], keys, left.value[entry] * right.value[other])
        return products.tagged(left.all_tags()[:, 0], right.all_tags()[:, 0])

    def ranges(self, keys: Indices) -> Box:
        """Of ascending keys, at every feasible point."""
        is_entry, new = keys < self.order**2, Box(*np.array(self._new_ranges).reshape(-1, 2).T)
        return self.ranges_within(keys[is_entry], self.known).join(new.take(keys[~is_entry] - self.order**2))

    def ranges_within(self, keys: Indices, box: Box) -> Box:
        first, second = np.divmod(keys, self.order)
        lower, upper = intervals.product(box.take(first), box.take(second))
        square = intervals.power(box.take(first), np.full(len(keys), 2))
        return Box(np.where(first == second, square.lower, lower), upper)


def with_constant(box: Box) -> Box:
    return Box(np.ones(1), np.ones(1)).join(box)


def fact_codes(kind: int | Indices, which: Indices) -> Indices:
    return np.asarray(which * (VARIABLE + 1) + kind)


def sided(
    forms: Forms, sides: Box, which: Indices, kinds: tuple[int, int] = (ABOVE, BELOW)
) -> tuple[Forms, Forms]:
    lower, upper = sides
    equal = np.flatnonzero(lower == upper)
    above = np.flatnonzero(np.isfinite(lower) & (lower != upper))
    below = np.flatnonzero(np.isfinite(upper) & (lower != upper))
    inequalities = [
        forms.take(above).shifted(-lower[above]).tagged(fact_codes(kinds[0], which[above])),
        forms.take(below).scaled(-1).shifted(upper[below]).tagged(fact_codes(kinds[1], which[below])),
    ]
    equations = forms.take(equal).shifted(-lower[equal]).tagged(fact_codes(kinds[0], which[equal]))
    return equations, Forms.stack(inequalities)
