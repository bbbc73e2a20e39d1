"""The meaning of a MATPOWER case, against PYPOWER and complex arithmetic; and the statements of its file."""

import cmath
import hashlib
import math
from fractions import Fraction

import numpy as np
import pytest
from pypower import api

import polyrelax
from polyrelax.formats.matpower.statements import Script
from polyrelax.model.precision import Rounded
from polyrelax.parse.source import Source
from tests.helpers import ROOT, cli_json, damaged, run_cli, slow
from tests.networks import case_of, case_text, worst_miss

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore::DeprecationWarning")

FAULTS = ROOT / "tests" / "faults"
PAIR = """function mpc = pair
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.06 0.94; 2 2 120 20 0 0 1 1 0 110 1 1.06 0.94];
mpc.gen = [1 0 0 100 -100 1 100 1 200 0; 2 0 0 100 -100 1 100 1 200 0];
mpc.branch = [1 2 0.01 0.12 0.03 250 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 3 0.01 10 0; 2 0 0 3 0.02 40 0];
"""
LINK = "mpc.dcline = [1 2 1 0 0 0 0 1 1 -30 30 0 0 0 0 1 0.1];"


def read(text):
    return polyrelax.loads(text, "matpower")


def solved(text):
    result = polyrelax.solve(read(text), workers=1, time_limit=60)
    assert result.status == "optimal"
    return result


def by_pypower(case):
    """PYPOWER takes a case with a narrow gen table for version 1."""
    case = case | {"gen": np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))}
    result = api.runopf(case, api.ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COSTTOL=1e-9, PDIPM_COMPTOL=1e-9))
    assert result["success"]
    return result["f"]


def names(problem):
    return {row.name for row in problem.constraints}


def remarks(text):
    return " ".join(remark.text for remark in read(text).remarks)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("mp_angle_onesided1", 2954.787),
        ("mp_flexload1", -3352.804),
        ("mp_two_slacks1", 2656.009),
        ("version1_solved", 1886.3741),
        ("mp_dcline1", 2212.203),
        ("mp_fraction1", 1368.682),
        ("mp_nocost1", 0),
        ("mp_units1", 22.45019),
    ],
)
def test_the_command_solves_a_case_as_matpower_means_it(capsys, name, optimum):
    report = cli_json(capsys, "solve", FAULTS / f"{name}.m", "--workers", 1)
    assert report["status"] == "optimal" and report["objective"] == pytest.approx(optimum, rel=1e-5)


def test_the_command_refuses_a_dc_grid_by_name(capsys):
    code, _, error = run_cli(capsys, "solve", FAULTS / "hvdc_grid.m")
    assert code and "hvdc_grid.m:12:1: mpc.dcbus" in error


def test_the_point_of_a_case_without_costs_is_a_power_flow():
    text = (FAULTS / "mp_nocost1.m").read_text()
    assert worst_miss(case_of(text + "mpc.gencost = [0; 0];"), solved(text).variables) < 1e-6
    assert "no costs" in remarks(text)


def capability(case):
    case["gen"][:, 10:16] = [[0, 200, -20, 20, -5, 5], [0, 150, -30, 30, 20, -10], [0, 200, 0, 20, 12, 15]]


def flexible_load(case):
    case["gen"][2, [1, 2, 3, 4, 8, 9]], case["gencost"][2, 4:] = (0, 0, 50, 0, 0, -80), (0.1, 45, 0)


def references(case):
    case["bus"][:3, 1], case["bus"][:3, 8] = 3, (20, 21, 24)


def one_sided(case):
    case["branch"][0, 11:13], case["branch"][6, 11:13] = (-360, 2), (-3, 360)


def one_sided_without_ratings(case):
    one_sided(case)
    case["branch"][[0, 6], 5] = 9000


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [capability, flexible_load, references, one_sided, one_sided_without_ratings]
)
def test_a_case_has_the_optimum_of_pypower(change):
    change(case := api.case9())
    optimum = by_pypower(case)
    assert abs(optimum - 5296.69) > 1
    assert solved(case_text(case)).objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("curve", [[0, 200, -60, -30, -50, -20], slow([0, 200, 30, 60, 45, 50])])
def test_a_capability_curve_binds_as_in_pypower(curve):
    case = case_of(PAIR)
    case["gen"] = np.hstack([case["gen"], [curve, [0] * 6]])
    optimum = by_pypower(case)
    assert optimum > by_pypower(case_of(PAIR)) + 0.1
    assert solved(case_text(case)).objective == pytest.approx(optimum, rel=1e-6)


def test_reference_angles_hold_when_the_first_voltage_may_be_zero():
    text = (
        FAULTS / "mp_two_slacks1.m"
    ).read_text() + "mpc.bus(1, 13) = 0; mpc.bus(:, 9) = mpc.bus(:, 9) + 20;"
    assert solved(text).objective == pytest.approx(2656.009, rel=1e-6)


def test_a_one_sided_limit_on_a_branch_without_a_rating_is_proved():
    text = (FAULTS / "mp_angle_onesided1.m").read_text() + "mpc.branch(1, 6) = 0;"
    assert solved(text).objective == pytest.approx(2954.787, rel=1e-6)


def test_each_island_has_its_own_reference():
    problem = read(PAIR + "mpc.bus(2, [2 9]) = [3 -30]; mpc.branch(1, 11) = 0;")
    assert [(v.lower, v.upper) for v in problem.variables[1:4:2]] == [(0, 0), (0, 0)]


def test_reactive_power_has_the_second_half_of_the_costs():
    result = solved(PAIR + "mpc.gencost = [mpc.gencost; 2 0 0 3 0.5 0 7; 2 0 0 3 0.25 1 0];")
    p1, p2, q1, q2 = (100 * result.variables[f"{kind}g[{k}]"] for kind in "PQ" for k in (1, 2))
    active, reactive = 0.01 * p1**2 + 10 * p1 + 0.02 * p2**2 + 40 * p2, 0.5 * q1**2 + 7 + 0.25 * q2**2 + q2
    assert result.objective == pytest.approx(active + reactive)


@pytest.mark.parametrize("seed", range(60))
def test_a_branch_allows_the_voltages_that_complex_arithmetic_allows(seed):
    generator = np.random.default_rng(seed)
    r, x, b = generator.uniform((0, 0.05, 0), (0.1, 0.4, 0.5)).round(3 if seed % 5 else 17).tolist()
    tap, shift, rating = (
        generator.choice(values).item() for values in ([0, 0.95], [0, 25, -10], [0, 150, 900])
    )
    ends = [-400, -360, -170, -100, -20, 0, 4, 60, 120, 360]
    least, most = sorted(generator.choice(ends, 2, replace=False).tolist())
    most = max(most, -100)
    problem = read(PAIR + f"mpc.branch = [1 2 {r} {x} {b} {rating} 0 0 {tap} {shift} 1 {least} {most}];")
    rows = [row for row in problem.constraints if row.name.startswith(("flow", "rating", "ang"))]
    y, ratio = 1 / complex(r, x), cmath.rect(tap or 1, math.radians(shift))
    for angle in np.arange(-179.5, 180, 3.0):
        near, far = (
            generator.uniform(0.94, 1.06),
            cmath.rect(generator.uniform(0.94, 1.06), -math.radians(angle)),
        )
        flows = [
            own * ((y + 0.5j * b) * own - y * other).conjugate()
            for own, other in ((near / ratio, far), (far, near / ratio))
        ]
        parts = [[value.real, value.imag] for value in (near, far, 0, 0, *flows)]
        points = [[float(part) for pair in parts for part in pair] + [side] for side in (0, 1)]
        is_allowed = any(
            all(row.lower - 1e-9 <= row.body.evaluate(point) <= row.upper + 1e-9 for row in rows)
            for point in points
        )
        is_rated = not rating or max(map(abs, flows)) <= rating / 100
        assert is_allowed == (is_rated and least <= angle <= most), angle


def test_equal_angle_limits_fix_the_angle():
    found = solved(PAIR + "mpc.branch(1, 12:13) = 3;").variables
    assert math.degrees(cmath.phase(complex(*found["V[1]"]) / complex(*found["V[2]"]))) == pytest.approx(3)


@pytest.mark.parametrize(
    ("added", "drawn", "given"),
    [
        ("", 30, 26),
        # Against its direction, the limit holds at the other end.
        ("mpc.dcline(1, 1:2) = [2 1];", -29 / 0.9, -30),
        # A MW that is drawn saves 0.9 * 40 and costs 10 + 2 * 1.3 * drawn.
        ("mpc.dclinecost = [2 0 0 3 1.3 0 0];", 10, 8),
        ("mpc.dclinecost = [1 0 0 3 -30 0 20 0 30 900];", 20, 17),
    ],
)
def test_a_dc_line_has_losses_limits_and_costs(added, drawn, given):
    found = solved(f"{PAIR}mpc.branch = []; mpc.gencost(:, 5) = 0; {LINK} {added}").variables
    assert (100 * found["Pdcf[1]"], 100 * found["Pdct[1]"]) == pytest.approx((drawn, given), abs=1e-2)


@pytest.mark.parametrize(
    ("added", "is_there"),
    [
        ("", True),
        ("mpc = toggle_dcline(mpc, 'on');", True),
        ("mpc = toggle_dcline(mpc, 'off');", False),
        ("c = idx_dcline; mpc.dcline(1, c.BR_STATUS) = 0;", False),
    ],
)
def test_a_dc_line_can_be_switched_off(added, is_there):
    assert ("dcline[1]" in names(read(PAIR + LINK + added))) == is_there


@pytest.mark.parametrize(
    ("version", "width", "has_limits"),
    [("mpc.version = '2';", 10, True), ("mpc.version = '1';", 10, False), ("", 10, False), ("", 21, True)],
)
def test_only_version_2_has_angle_limits(version, width, has_limits):
    text = (
        PAIR.replace("mpc.version = '2';", version)
        + f"mpc.branch(1, 12:13) = [-9 9]; mpc.gen(1, {width}) = 0;"
    )
    assert ("angmin[1]" in names(read(text))) == has_limits == ("version 1" not in remarks(text))


def test_numbers_are_exact_and_only_turned_rows_are_rounded():
    problem = read(PAIR + "mpc.branch(1, [9 12 13]) = [0.9 -30 30]; mpc.baseMVA = 200/3;")
    rows = {row.name: row for row in problem.constraints}
    assert rows["flow_Pf[1]"].body.terms[0, 0] == Fraction(20, 29) / Fraction(81, 100)
    assert rows["active[2]"].lower == Fraction(9, 5)
    assert {name for name, row in rows.items() if row.is_rounded} == {"angmin[1]", "angmax[1]"}
    shifted = read(PAIR + "mpc.branch(1, 10) = 5;").constraints
    assert {row.name[:4] for row in shifted if row.is_rounded} == {"flow"}


STORED = (
    PAIR.replace("0 0 1 -360 360]", "0.97 4 1 -30 90; 2 1 0.02 0.3 0.1 0 0 0 1.05 0 1 0 0]")
    .replace("1 3 0 0 0 0", "1 3 -0 0 1.5 -7")
    .replace("2 0 0 3 0.01 10 0; 2 0 0 3 0.02 40 0", "2 0 0 3 0.01 10 5 0 0 0; 1 0 0 3 0 1 70 900 200 4100")
)


def digest(problem, spell):
    def spelled(numbers):
        return [str(x) if abs(x) == math.inf else spell(x) for x in numbers]

    columns = [(v.name, spelled((v.lower, v.upper))) for v in problem.variables]
    sides = [(row.name, spelled((row.lower, row.upper))) for row in problem.constraints]
    bodies = [problem.objective, *(row.body for row in problem.constraints)]
    terms = [(list(body.terms), spelled(body.terms.values())) for body in bodies]
    return hashlib.sha256(repr((columns, sides, terms)).encode()).hexdigest()[:16]


def test_a_case_keeps_the_numbers_that_stored_certificates_and_checkpoints_know():
    """The digests are those of the last release that read in doubles."""
    assert digest(read(STORED), lambda x: str(Fraction(x))) == "65a1f925653844f1"
    assert digest(read(STORED).in_doubles(), lambda x: float(x).hex()) == "69c8af6ad13a396d"


def value_of(statements):
    return Script(Source("test.m", statements)).variables["x"].rows


@pytest.mark.parametrize(
    ("statements", "rows"),
    [
        ("x = 1 + 2 * 3 ^ 2 / 4 - -1", [[Fraction(13, 2)]]),
        ("x = [-2^2, 2^-1, 2^3^2, 0.1 + 0.2, 1d2]", [[-4, Fraction(1, 2), 64, Fraction(3, 10), 100]]),
        ("x = [1 -2, 1 - 2, 1-2 (3) +4]", [[1, -2, -1, -1, 3, 4]]),
        ("a = 2; x = [a (1) a' -a]", [[2, 1, 2, -2]]),
        ("x = [1 2 ... more\n 3 % it's\n 4 5 sqrt(2.25)]", [[1, 2, 3], [4, 5, Fraction(3, 2)]]),
        ("a = [1 2]'; x = a'; % it's\n", [[1, 2]]),
        ("x = 6./[1 2; 3 6] .* [1 2]", [[6, 6], [2, 2]]),
        ("a = [1 2 3; 4 5 6]; x = [a(end, 1:2:end), a(end), a(1, end - 1), a(2)]", [[4, 6, 6, 2, 4]]),
        ("a = [1 2]; x = a; a(1) = 5;", [[1, 2]]),
        ("x = [1 2; 3 4]; x(end + 1, :) = [5; 6]; x(1, :) = []; x(1, 3) = 7", [[3, 4, 7], [5, 6, 0]]),
        ("x = [1 Inf; 3 4]; x(find(isinf(x(:, 2))), 1) = 0; x(x(:, 1) > 2, 2) = 9", [[0, math.inf], [3, 9]]),
        (
            "a = ones(2, 3); x = [a(:, 1), zeros(size(a, 1), 1); numel(a), length(a)]",
            [[1, 0], [1, 0], [6, 3]],
        ),
        ("x = 1; if x > 1, system('end'); elseif ~x, x = 2; else x = 3; end", [[3]]),
        ("x = 1; if x\n if 0\n for k = 1:2\n y(end) = 1; end\n end\n x = 2;\n else\n x = 3;\n end", [[2]]),
        ("x = 1; return; x = 2;", [[1]]),
        ("x = 1;\n %{\n%{\n%}\nx = 2;\n%}\n", [[1]]),
        ("[a, ~, b] = idx_bus; define_constants; x = [a b ANGMIN PF PC1 COST]", [[1, 3, 12, 14, 11, 5]]),
    ],
)
def test_statements_have_their_meaning_in_matlab(statements, rows):
    assert value_of(statements) == rows


def test_an_irrational_constant_carries_its_error():
    (square, sine, one), *_ = value_of("x = [sqrt(3)^2, sin(acos(0.6)), cos(0)]")
    assert type(square) is type(sine) is Rounded and type(one) is int
    assert abs(square - 3) <= square.error < 1e-12 and abs(sine - Fraction(4, 5)) <= sine.error < 1e-12


@pytest.mark.parametrize(
    ("added", "words"),
    [
        ("system('ls')", "never run"),
        ("x = system('ls');", "'system' has no value"),
        ("for k = 1:2, mpc.bus(k, 3) = 0; end", "never run"),
        ("mpc = toggle_softlims(mpc, 'on');", "never run"),
        ("mpc = 3;", "as a whole"),
        ("mpc.bus(:, PD) = 0;", "'PD' has no value"),
        ("mpc.bus(0, 3) = 0;", "index 0"),
        ("mpc.bus(:, 3) = [1 2 3];", "do not fit"),
        ("x = mpc.bus * mpc.bus';", "matrix algebra"),
        ("x = 1 / 0;", "divides by zero"),
        ("x = sqrt(-1);", "not a real number"),
        ("x = 10^200;", "too large"),
        ("x = zeros(1e6);", "more than 10,000,000"),
        (f"x = {'[(' * 60}1{')]' * 60};", "nested"),
        ("x = 3 4;", "end of the statement"),
        ("x = [1 2; 3];", "needs 2"),
        ("x = [1 2", "not closed"),
        ("if 1", "no end"),
        ("mpc.version = '3';", "version"),
        ("mpc.gen = [1 0 0 NaN 0 1 100 1 9 0];", "NaN"),
        ("mpc.gencost = [2 0 0 1 0];", "gencost has 1 rows"),
        ("mpc.gencost = [1 0 0 3 0 0 1 5 2 6; 1 0 0 3 0 0 1 5 2 10];", "convex"),
        ("mpc.gen(3, :) = [2 0 0 9 -9 1 100 1 0 -5]; mpc.gencost = [];", "Qmin or Qmax"),
        ("mpc.dcline = [1 2 1 10];", "needs 17"),
        ("mpc.A = sparse(1, 1, 1);", "mpc.A"),
        *(
            (f"mpc.{field} = [1 2];", f"mpc.{field} holds")
            for field in (
                "A",
                "N",
                "reserves.req",
                "if.map",
                "busdc",
                "dcconv",
                "storage",
                "ne_branch",
                "bus3p",
            )
        ),
        ("mpc.softlims.RATE_A.hl_mod = 'remove';", "mpc.softlims.RATE_A.hl_mod holds"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_not_understood_is_refused_by_line(added, words):
    with pytest.raises(polyrelax.ModelError, match=words) as caught:
        read(PAIR + added)
    assert caught.value.place.line == PAIR.count("\n") + 1


def test_labels_and_empty_tables_are_passed_over_and_an_unknown_table_is_named():
    text = PAIR + "mpc.bus_name = {'a}'; 'b%'}; mpc.gentype = ['ST'; 'WT']; mpc.areas = [1 1]; mpc.A = [];"
    assert read(text) == read(PAIR) and not remarks(text)
    assert "mpc.gizmo" in remarks(PAIR + "mpc.gizmo = [1 2];")


def test_damaged_statements_give_a_problem_or_an_error_with_its_place(tmp_path):
    texts = [(FAULTS / name).read_bytes() for name in ("mp_units1.m", "mp_dcline1.m", "mp_two_slacks1.m")]
    texts.append(f"{PAIR}k = find(mpc.bus(:, 3) > 1); if k, mpc.bus(k, 3:4) = [2^.5 -pi]'; end".encode())
    refused = 0
    for seed in range(300):
        (tmp_path / "bad.m").write_bytes(damaged(texts[seed % 4], seed))
        try:
            assert polyrelax.read(tmp_path / "bad.m").variables
        except polyrelax.ModelError as error:
            assert error.place
            refused += 1
    assert 50 < refused < 300
