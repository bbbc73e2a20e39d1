"""Bucket elimination, and mini-buckets (Dechter and Rish 2003) where a table would be too large.

A variable's terms and rows make a table over it and its neighbours. The least entry for each value of the
neighbours is a message, which joins the next of them to be eliminated. If the table is split into several,
each takes its own least, and the result is a bound.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from polyrelax.methods.tables.domains import Terms, rounding_errors, tabulated
from polyrelax.methods.tables.factors import Factors
from polyrelax.methods.tables.orders import best_order
from polyrelax.model import costs
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.model.numeric import NumericProblem

# Entries of one table, and of all messages together, at 8 bytes each.
LARGEST_TABLE, MOST_KEPT = 2**23, 2**26


@dataclass(eq=False)
class Bucket:
    """`scope` has places in the order, ascending, so the first is the one that is eliminated."""

    scope: list[int]
    terms: Terms = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    inbox: list[Bucket] = field(default_factory=list)
    # Where its message starts among all of them.
    offset: int = 0


def order_for(numeric: NumericProblem, domains: Sequence[Floats]) -> tuple[float, list[int]] | None:
    """A row that is too long for a table is left to the enumeration."""
    sizes, problem = list(map(len, domains)), numeric.problem

    def fits(scope: set[int]) -> bool:
        return len(scope) < 30 and math.prod(sizes[variable] for variable in scope) <= LARGEST_TABLE

    if problem.objective.degree > 3 and not all(fits(set(m)) for m in problem.objective.terms if len(m) > 3):
        return None
    rows = filter(fits, (row.body.variables() for row in problem.constraints))
    return best_order((*rows, *problem.objective.terms), sizes, LARGEST_TABLE)


class Elimination:
    """Plans its tables, none of more than `largest` entries if it can, and takes no memory until `fill`."""

    def __init__(
        self,
        numeric: NumericProblem,
        domains: Sequence[Floats],
        order: list[int],
        largest: int,
        factors: Factors | None = None,
    ) -> None:
        self.numeric, self.domains, self.order = numeric, domains, order
        self.sizes, self.place = [len(domains[v]) for v in order], {v: at for at, v in enumerate(order)}
        self._largest, self.is_exact = largest, True
        self.kept = self.entries = 0
        items: list[list[Bucket]] = [[] for _ in order]
        # Factors stand for the objective's terms. Each is kept as the message of a bucket that is not there.
        self.factors, self._given = factors, list[tuple[Bucket, Floats]]()
        for variables, table in factors.tables.items() if factors else ():
            places = [self.place[variable] for variable in variables]
            source = Bucket([-1, *sorted(places)], offset=self.kept)
            self._given.append((source, table.transpose(np.argsort(places))))
            items[min(places)].append(Bucket(sorted(places), inbox=[source]))
            self.kept += table.size
        for term in () if factors else numeric.problem.objective.terms.items():
            if scope := sorted({self.place[v] for v in term[0]}):
                items[scope[0]].append(Bucket(scope, terms=[term]))
        for number, row in enumerate(numeric.problem.constraints, 1):
            if self._size(scope := sorted(self.place[v] for v in row.body.variables())) > largest:
                self.is_exact = False
            elif scope:
                items[scope[0]].append(Bucket(scope, rows=[number]))
        self.buckets: list[list[Bucket]] = []
        for own in items:
            self.buckets.append(self._packed(own))
            for bucket in self.buckets[-1]:
                bucket.offset, size = self.kept, self._size(bucket.scope[1:])
                self.kept, self.entries = self.kept + size, self.entries + size * self.sizes[bucket.scope[0]]
                if len(bucket.scope) > 1:
                    items[bucket.scope[1]].append(Bucket(bucket.scope[1:], inbox=[bucket]))
        self.work = costs.tabulation(sum(map(len, self.buckets)) + numeric.row_count, self.entries)

    def _size(self, scope: Sequence[int] | set[int]) -> int:
        return math.prod(self.sizes[at] for at in scope)

    def _packed(self, items: list[Bucket]) -> list[Bucket]:
        """Each item, from the widest down, joins the table that it enlarges least."""
        groups: list[tuple[set[int], Bucket]] = []
        for item in sorted(items, key=lambda item: -len(item.scope)):
            home = next((group for group in groups if group[0].issuperset(item.scope)), None)
            if home is None:
                fitting = (g for g in groups if self._size(g[0].union(item.scope)) <= self._largest)
                home = max(fitting, key=lambda group: len(group[0].intersection(item.scope)), default=None)
            if home is None:
                groups.append((set(item.scope), item))
                continue
            home[0].update(item.scope)
            home[1].terms += item.terms
            home[1].rows += item.rows
            home[1].inbox += item.inbox
        self.is_exact &= len(groups) < 2
        for scope, bucket in groups:
            bucket.scope = sorted(scope)
        return [bucket for _, bucket in groups]

    def fill(self, deadline: Deadline) -> bool:
        """Works out `messages`, and the `errors` of the rows. False if time ran out."""
        self.messages, self.errors, moved = np.empty(self.kept), rounding_errors(self.numeric), 0.0
        for source, given in self._given:
            self._message(source)[:] = given.ravel()
            moved += float(np.abs(given).max())
        for group in self.buckets:
            shifts = self._matching(group) if len(group) > 1 else [0.0] * len(group)
            for bucket, shift in zip(group, shifts, strict=True):
                table, message = self._table(bucket), self._message(bucket)
                if len(group) > 1:
                    table, moved = table + shift, moved + float(np.abs(shift).max())
                table.reshape(len(table), -1).min(axis=0, out=message)
                deadline.spend(costs.tabulation(1 + len(bucket.rows), table.size * min(len(group), 3)))
                if deadline.expired:
                    return False
        self.errors = rounding_errors(self.numeric, moved)
        self.errors[0] += self.factors.error if self.factors else 0.0
        return True

    def _message(self, bucket: Bucket) -> Floats:
        return self.messages[bucket.offset : bucket.offset + self._size(bucket.scope[1:])]

    def _shape(self, bucket: Bucket, present: set[int]) -> list[int]:
        return [self.sizes[at] if at in present else 1 for at in bucket.scope]

    def _table(self, bucket: Bucket) -> Floats:
        """Rows are widened by their errors, so no feasible point is lost."""
        numeric, variables = self.numeric, [self.order[at] for at in bucket.scope]
        parts = [
            self._message(sent).reshape(self._shape(bucket, set(sent.scope[1:]))) for sent in bucket.inbox
        ]
        if bucket.terms:
            parts.append(tabulated(bucket.terms, variables, self.domains))
        for row in bucket.rows:
            body = tabulated(
                list(numeric.problem.constraints[row - 1].body.terms.items()), variables, self.domains
            )
            lower, upper = (
                numeric.sides.lower[row] - self.errors[row],
                numeric.sides.upper[row] + self.errors[row],
            )
            parts.append(np.where((body < lower) | (body > upper), np.inf, 0.0))
        parts.sort(key=lambda part: part.size)
        return np.asarray(sum(parts[1:], parts[0]))

    def _matching(self, group: list[Bucket]) -> list[Floats | float]:
        """Shifts that add up to zero, after which the tables agree on the variables that they all have."""
        shared = set.intersection(*(set(bucket.scope) for bucket in group))
        least = []
        for bucket in group:
            first = [axis for axis, at in enumerate(bucket.scope) if at in shared]
            table = np.moveaxis(self._table(bucket), first, range(len(first)))
            least.append(table.reshape(self._size(shared), -1).min(axis=1))
        marginals = np.where(np.isfinite(least).all(axis=0), least, 0.0)
        shifts = marginals.mean(axis=0) - marginals
        return [
            shift.reshape(self._shape(bucket, shared)) for shift, bucket in zip(shifts, group, strict=True)
        ]
