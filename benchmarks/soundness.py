"""Random problems: `peers` against enumeration or SCIP, `planted` with a known optimum and an exact judge.

`alone` runs each route to a bound and each reduction by itself, with no point, on structured models.
`larger` does so for the routes on 31 to 80 variables, with a poor point or none, against Gurobi or SCIP.
`all` compares `--all` with SymPy's real roots, or with enumeration.
`algebraic` compares models of quotients, roots and extremes with a fine grid and with SCIP.
`ways` writes each model in decimals as .poly, LP, MPS, GAMS, .nl and `Model`, and compares with enumeration.

python -m benchmarks.soundness KIND [COUNT] [--first SEED] [--time-limit S]
"""

from __future__ import annotations

import argparse
import math
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

import polyrelax
from benchmarks.common import header, row
from tests import systems, ways_in
from tests.formulas import random_model, wrong_by_scip, wrong_on_grid
from tests.helpers import disagreement, outside_optimum, scip_optimum, varied_problem
from tests.larger import larger, peer_answer, route_bounds
from tests.planted import METHODS, planted, wrong_claim
from tests.structured import BOUND_ROUTES, FAMILIES, REDUCTIONS, bound_alone, cones, slack, structured

# A group to count under, the status, and what is wrong with the result.
Case = tuple[str, str, str | None]


def against_peers(seed: int, seconds: float | None) -> Iterator[Case]:
    optimum = outside_optimum(problem := varied_problem(seed))
    for options in METHODS[:3]:
        result = polyrelax.solve(problem, workers=1, time_limit=seconds or 20, **options)
        yield str(options), result.status, disagreement(problem, result, optimum)


def against_plants(seed: int, seconds: float | None) -> Iterator[Case]:
    """The numbers of families and of methods are coprime, so each family meets each method."""
    family, problem, optimum = planted(seed)
    result = polyrelax.solve(problem, workers=1, time_limit=seconds or 1, **METHODS[seed % len(METHODS)])
    yield family, result.status, wrong_claim(problem, result, optimum)


def each_alone(seed: int, work: float | None) -> Iterator[Case]:
    """In turn with and without presolve, and with and without a value just above the optimum to prune by."""
    problem, turn = structured(seed), seed // len(FAMILIES)
    optimum = math.inf if (found := scip_optimum(problem)) is None else found
    known = optimum + 0.02 * abs(optimum) + 0.01 if turn % 4 < 2 else math.inf
    # At the apex of a cone, SCIP's point gains the square root of its tolerance.
    allowed = optimum + slack(optimum) + 1e-3 * (FAMILIES[seed % len(FAMILIES)] is cones)
    for name in BOUND_ROUTES:
        bound = bound_alone(problem, name, known, bool(turn % 2), work or 0.1)
        status = "reached" if math.isclose(bound, optimum, rel_tol=1e-3, abs_tol=1e-3) else "below"
        yield name, status, f"bound {bound}, optimum {optimum}" if bound > allowed else None
    for name, reduce in REDUCTIONS.items():
        if (reduced := reduce(problem)) != problem:
            value = math.inf if (found := reduced and scip_optimum(reduced)) is None else found
            is_kept = math.isclose(value, optimum, rel_tol=2e-5, abs_tol=2e-5)
            yield name, "reached", None if is_kept else f"optimum {value}, not {optimum}"


def larger_alone(seed: int, work: float | None) -> Iterator[Case]:
    answer = peer_answer(problem := larger(seed))
    yield f"optimum by {answer.peer}", "reached" if answer.is_optimal else "below", None
    for name, bound in route_bounds(seed, problem, answer, BOUND_ROUTES, work or 0.1):
        is_near = math.isclose(bound, answer.value, rel_tol=1e-3, abs_tol=1e-3)
        status = "reached" if is_near else "below" if bound > -math.inf else "no bound"
        fault = f"bound {bound}, optimum {answer.value}"
        yield name, status, fault if bound > answer.value + slack(answer.value) else None


def all_solutions(seed: int, seconds: float | None) -> Iterator[Case]:
    problem, wanted = systems.system(seed)
    result = polyrelax.solve(problem, workers=1, time_limit=seconds or 10, all_solutions=True)
    points = [list(point.values()) for point in result.minimizers]
    family = systems.FAMILIES[seed % len(systems.FAMILIES)].__name__.strip("_")
    fault = systems.missed_solutions(points, wanted) if result.complete else None
    yield family, "complete" if result.complete else "incomplete", fault


def against_a_grid(seed: int, seconds: float | None) -> Iterator[Case]:
    model = random_model(seed)
    result = polyrelax.solve(problem := polyrelax.loads(model.text), workers=1, time_limit=seconds or 1)
    fault = wrong_on_grid(model, result) or wrong_by_scip(model, problem, result)
    yield f"{len(model.box)} variables", result.status, fault


def every_way_in(seed: int, seconds: float | None) -> Iterator[Case]:
    case = ways_in.random_case(seed)
    for way in ways_in.WAYS:
        verdict = ways_in.verdict(case, way, seconds or 3)
        yield way, verdict, None if verdict in ("right", "open") else verdict


CHECKS = {"peers": against_peers, "planted": against_plants, "alone": each_alone, "all": all_solutions}
CHECKS |= {"algebraic": against_a_grid, "larger": larger_alone, "ways": every_way_in}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=CHECKS)
    parser.add_argument("count", type=int, nargs="?", default=300)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--time-limit", type=float)
    arguments = parser.parse_args()
    tally: dict[str, Counter[str]] = defaultdict(Counter)
    for seed in range(arguments.first, arguments.first + arguments.count):
        with np.errstate(all="ignore"):
            cases = list(CHECKS[arguments.kind](seed, arguments.time_limit))
        for group, status, fault in cases:
            if fault:
                print(f"seed {seed}, {group}: {fault}", flush=True)
            tally[group]["wrong" if fault else status] += 1
    outcomes = [*sorted({status for counts in tally.values() for status in counts} - {"wrong"}), "wrong"]
    header("Group", *outcomes)
    for group, counts in tally.items():
        row(group, *(counts[outcome] for outcome in outcomes))
    return any(counts["wrong"] for counts in tally.values())


if __name__ == "__main__":
    sys.exit(main())
