"""The log of `-v`."""

import io

from polyrelax.model.deadline import Deadline
from polyrelax.report.progress import ProgressDisplay, route_rows
from polyrelax.run.findings import Progress


def test_a_bound_is_credited_to_the_route_that_gave_it():
    display = ProgressDisplay(stream := io.StringIO(), Deadline(), verbose=True, quiet=False)
    # The second bound of the hierarchy comes too soon for a row of its own.
    for seconds, bound, route in [(0, -90, "presolve"), (1, -50, "lasserre"), (1.1, -7, "lasserre")]:
        display(Progress(seconds, -5.0, bound, 1.0, route))
    display(Progress(2.0, -5.0, -7, 1.0, "dense sdp tree"))
    display.summarize([])
    rows = [line.split() for line in stream.getvalue().split("\n\n")[0].splitlines()[1:]]
    assert [(row[1], row[-2]) for row in rows] == [
        ("presolve", "-90"),
        ("lasserre", "-50"),
        ("lasserre", "-7"),
    ]


def test_the_summary_leaves_out_routes_that_did_nothing():
    idle = {"work": 2e-4, "seconds": 0.001, "points": 0, "bounds": 0, "gap_closed": 0.0}
    routes = [
        idle | {"route": "idle"},
        idle | {"route": "quick", "bounds": 1},
        idle | {"route": "long", "work": 1},
    ]
    assert [row[0] for row in route_rows(routes)] == ["route", "quick", "long"]
