"""How work is divided: first between points and the bound, then among the routes of each."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence

# Pairs of work and the best value or bound after it, in rising order of both.
Track = Sequence[tuple[float, float]]

# The share of points while there is none, and its limits after. More finds optima sooner, less proves them.
_WITHOUT_A_POINT = 0.7
_POINT_SHARES = (0.05, 0.65)
# A gain of this share of the gap counts as much as the prior, which splits the work evenly.
_PRIOR_GAIN = 0.06
# Below this gap, a better point has ever less to give.
_WIDE_GAP = 0.1
# A best point is fresh for this much work and twice what finding it took. Then the prior falls to that share.
_FRESH, _STALE = 0.2, 0.25
# A gap of this many times the value, after that much work, will not close, so points are all that can be had.
_HOPELESS, _TRIED = 4.0, 0.6
# While the gap is this many times the value, gains of the bound leave points that share at least.
_FAR, _FAR_SHARE = 1.2, 0.35
# A route that trails keeps this weight, in case it catches up.
_SMALLEST_WEIGHT = 0.02
# The weight of a route whose bound has stood still for half of its work.
_STALLED = 0.3
# A route's weight is multiplied by this when it finds a better point, and halves over this much idle work.
_SUCCESS = 3.0
_PATIENCE = 0.6


def value_at(track: Track, work: float) -> float:
    at = bisect_right(track, (work, math.inf))
    return track[at - 1][1] if at else -math.inf


def share_of_points(values: Track, bounds: Track, clock: float) -> float:
    """By what each side has closed of the gap in the later half of the run. `values` are negated."""
    if not values:
        return _WITHOUT_A_POINT
    value, bound = -values[-1][1], bounds[-1][1] if bounds else -math.inf
    size = max(abs(value), 1e-9)
    gap = max(min(value - bound, size), 1e-12 * size)

    def closed(track: Track) -> float:
        gain = track[-1][1] - value_at(track, clock / 2) if track else 0.0
        return (
            0.25
            if gain == math.inf
            else gain / (gain + max(gap, (value - bound) * (track is bounds) * bool(gain)))
        )

    freshness = min(max((_FRESH + 2 * values[-1][0]) / max(clock, _FRESH), _STALE), 1.0)
    spread = (value - bound) / size if clock > _TRIED and size > 1e-3 * abs(bound) else 0.0
    if spread > _HOPELESS:
        return _POINT_SHARES[1]
    least = _FAR_SHARE if spread > _FAR else _POINT_SHARES[0]
    points = closed(values) + _PRIOR_GAIN * freshness * min(max(gap / size / _WIDE_GAP, 0.2), 1.0)
    return min(max(points / (points + closed(bounds) + _PRIOR_GAIN), least), _POINT_SHARES[1])


def weight_for_points(idle_work: float, has_gained: bool) -> float:
    """`idle_work` is what the route has spent since it last found a better point."""
    return (_SUCCESS if has_gained else 1.0) / (1 + idle_work / _PATIENCE)


def weight_for_bound(own: Track, work: float, rivals: Sequence[Track], value: float) -> float:
    """A route is compared with what each rival had reached after as much work, and with its own past."""
    rival = max((value_at(track, work) for track in rivals), default=-math.inf)
    if not own:
        return _STALLED if rival > -math.inf else 1.0
    bound = own[-1][1]
    target = value if value < math.inf else max(rival, bound) + 0.2 * abs(max(rival, bound)) + 1e-9
    gap = max(target - bound, 1e-300)
    # Early on, the bound says little about which route will end first.
    ratio = min(max(target - rival, 0.0) / gap, 1.0) ** min(1 + 2 * work, 6)
    pace = min(_STALLED + 4 * (bound - value_at(own, work / 2)) / gap, 1.0)
    return max(ratio * pace, _SMALLEST_WEIGHT)
