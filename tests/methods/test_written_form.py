"""Packings, searched with a variable for each difference of coordinates."""

import math

import pytest

import polyrelax
from tests.structured import bound_alone

# The greatest least distance of so many points in the unit square.
DISTANCES = {3: math.sqrt(6) - math.sqrt(2), 4: 1.0, 5: math.sqrt(0.5)}


def packing(count, side):
    return polyrelax.loads(
        f"""var x[1..{count}], y[1..{count}] in [0.1, {0.1 + side:.1f}]; var room in [0, 20]
        minimize -room
        subject to
          (x[i] - x[j])^2 + (y[i] - y[j])^2 >= room for i in 1..{count}, j in i+1..{count}"""
    )


@pytest.mark.parametrize("count", DISTANCES)
def test_the_route_alone_bounds_a_packing(count):
    optimum = -((2.3 * DISTANCES[count]) ** 2)
    bound = bound_alone(packing(count, 2.3), "written form", work=1.0)
    assert -2 * 2.3**2 < bound <= optimum + 1e-9


def test_a_ball_is_left_to_the_expansion():
    problem = polyrelax.loads("var x, y in [-3, 3]; minimize x*y; subject to (x - 1)^2 + (y - x)^2 <= 1")
    assert bound_alone(problem, "written form") == -math.inf
