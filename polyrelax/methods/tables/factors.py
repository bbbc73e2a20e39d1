"""The objective as small tables that agree where they overlap, by min-sum diffusion.

Expanding scatters a clause such as (1 - a)(1 - b)c over terms that are negative on their own. Mini-buckets
would part them and lose much. Balanced tables are as good as the clauses, however the model was written.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from polyrelax.methods.tables.domains import Terms, tabulated
from polyrelax.model.arrays import EPSILON, Floats, Indices
from polyrelax.model.deadline import Deadline
from polyrelax.model.polynomial import Polynomial

_HIGHEST_DEGREE, _MOST_TERMS, _MOST_ENTRIES = 6, 6000, 200_000
_SWEEPS = 25

Scope = tuple[int, ...]


class Factors(NamedTuple):
    """The tables add up to the objective without its constant, within `error`."""

    tables: dict[Scope, Floats]
    error: float


def _grouped(objective: Polynomial) -> tuple[dict[Scope, Terms], dict[Scope, list[Scope]]]:
    """The terms by a widest scope that holds them, and for each part of such scopes those that have it."""
    groups: dict[Scope, Terms] = {}
    holders: dict[Scope, list[Scope]] = {}
    for monomial in sorted(filter(None, objective.terms), key=lambda monomial: -len(set(monomial))):
        if (scope := tuple(sorted(set(monomial)))) not in holders:
            for part in (part for size in range(len(scope)) for part in combinations(scope, size + 1)):
                holders.setdefault(part, []).append(scope)
        groups.setdefault(holders[scope][0], []).append((monomial, objective.terms[monomial]))
    return groups, holders


def balanced_factors(objective: Polynomial, domains: Sequence[Floats], deadline: Deadline) -> Factors | None:
    """None if the tables would be too many or too large."""
    widest = max(map(len, domains)) ** min(objective.degree, _HIGHEST_DEGREE)
    if objective.degree > _HIGHEST_DEGREE or not 0 < len(objective.without_constant()) <= min(
        _MOST_TERMS, _MOST_ENTRIES / widest
    ):
        return None
    groups, holders = _grouped(objective)
    parts, places, start = [], dict[Scope, Indices](), 0
    for scope, terms in groups.items():
        parts.append(table := tabulated(terms, scope, domains))
        places[scope], start = start + np.arange(table.size).reshape(table.shape), start + table.size
    flat, stars = np.concatenate([table.ravel() for table in parts]), []
    for part, scopes in sorted(holders.items(), key=lambda entry: -len(entry[0])):
        if len(scopes) > 1:
            count = int(np.prod([len(domains[variable]) for variable in part]))
            axes = ([*map(s.index, part), *(k for k, v in enumerate(s) if v not in part)] for s in scopes)
            entries = np.concatenate(
                [places[s].transpose(own).ravel() for s, own in zip(scopes, axes, strict=True)]
            )
            lengths = np.repeat([places[scope].size // count for scope in scopes], count)
            stars.append((entries, np.cumsum(lengths) - lengths, lengths, count))
            deadline.spend(1e-5 + 4e-6 * len(scopes))
    error = 0.0
    for _ in range(_SWEEPS):
        for entries, starts, lengths, count in stars:
            least = np.minimum.reduceat(own := flat[entries], starts).reshape(-1, count)
            flat[entries] = own + np.repeat(least.sum(axis=0) / len(least) - least, lengths)
            error += 4 * EPSILON * len(least) ** 2 * float(np.abs(own).max())
        deadline.spend(2e-5 * len(stars))
        if deadline.expired:
            break
    return Factors({scope: flat[own] for scope, own in places.items()}, error)
