"""A proof about rounded numbers is no proof about the model as it was given."""

import json
from dataclasses import replace
from fractions import Fraction

import pytest
import sympy

import polyrelax
from tests.helpers import run_cli

# Each minimum is 1 - 1e-1500 or 1 - 1e-1229, which needs more bits than an exact number has.
TOO_LONG = {
    "power": ("minimize x + 1 - 1e-300^5", {}),
    "product": ("minimize x + 1 - 1e-750*1e-750", {}),
    "side": ("minimize x; s.t. x >= 1 - 1e-300^5", {}),
    "param": ("param a = 0; minimize x + 1 - a", {"a": "1e-300^5"}),
    "list": ("param a = [0, 0]; minimize x + 1 - a[2]", {"a": "[0, 1e-300^5]"}),
    "table": ('param a = load("a.csv"); minimize x + 1 - a[1]*a[2]', {}),
}
x = sympy.Symbol("x")


@pytest.fixture
def claim(tmp_path):
    """Writes a certificate which says that the box alone gives the bound."""

    def write(bound):
        head = {"format": "polyrelax certificate", "format_version": 1, "sense": "minimize"}
        (path := tmp_path / "claim.json").write_text(
            json.dumps(head | {"bound": bound, "tree": [{"terms": []}]})
        )
        return path

    return write


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("case", TOO_LONG)
def test_python_refuses_what_the_command_refuses(case, exact, claim, tmp_path, capsys):
    text, params = TOO_LONG[case]
    (model := tmp_path / "model.poly").write_text(f"var x in [0, 1]; {text}")
    (tmp_path / "a.csv").write_text("1e-750\n1e-750\n")
    flags = [f"--set={name}={value}" for name, value in params.items()]
    code, _, complaint = run_cli(capsys, "verify", model, claim(1), *flags)
    assert code == 2 and "4096 bits" in complaint
    problem = polyrelax.read(model, params=params, exact=exact)
    for given in (problem, replace(problem, name="copy"), polyrelax.to_qcqp(problem).problem):
        with pytest.raises(polyrelax.LimitError, match="4096 bits"):
            polyrelax.verify(given, claim(1))


def test_a_claim_that_holds_only_for_the_doubles_never_passes(claim):
    text, proof = "min\n 0.1 x\nbounds\n 1 <= x <= 2\nend\n", claim(str(Fraction(0.1)))
    assert Fraction(0.1) > Fraction(1, 10)
    assert polyrelax.verify(polyrelax.loads(text, "lp", exact=True), proof).status == "rejected"
    assert polyrelax.verify(polyrelax.loads(text, "lp"), proof).status == "rejected"


@pytest.mark.parametrize("run", [polyrelax.solve, polyrelax.bound])
@pytest.mark.parametrize(
    ("rest", "exact", "is_proved"),
    [
        ("min x + 1 - 1e-300^5", True, False),
        ("min x; s.t. x >= 2 - 1e-300^5", True, False),
        ("min x + pi", False, True),
        ("min x + pi", True, True),
        ("min x + 0.1", False, True),
    ],
)
def test_a_result_is_exact_only_if_its_model_is(run, rest, exact, is_proved, tmp_path):
    result = run(
        polyrelax.loads(f"var x in [0, 1]; {rest}", exact=exact), certificate=tmp_path / "proof.json"
    )
    assert (result.bound_kind == "exact", "as rounded" not in result.message) == (is_proved, is_proved)


@pytest.mark.parametrize(
    ("objective", "minimum"),
    [
        ((x + 0.1) ** 2, Fraction(0.1) ** 2),
        (x + 11 * sympy.pi, 11 * Fraction(884279719003555, 2**48)),
        (x + 1 / sympy.pi, Fraction(2**48, 884279719003555)),
        (x + 1 - sympy.Float(2, 50) ** -100, 1 - Fraction(1, 2**100)),
        (sympy.Add(x, 1.0, -(2.0**-100), evaluate=False), 1 - Fraction(1, 2**100)),
    ],
    ids=["square", "multiple", "reciprocal", "long float", "sum"],
)
@pytest.mark.parametrize("exact", [False, True])
def test_sympy_models_are_expanded_exactly(objective, minimum, exact, claim):
    problem = polyrelax.from_sympy(objective, bounds={x: (0, 1)}, exact=exact)
    assert polyrelax.verify(problem, claim(str(minimum))).status == "bounded"
    assert polyrelax.verify(problem, claim(str(minimum + Fraction(1, 10**60)))).status == "rejected"


@pytest.mark.parametrize("objective", [0.1 * x + 0.25, (x + 0.5) ** 2, x / 3 + sympy.Rational(1, 4)], ids=str)
def test_sympy_models_that_lose_nothing_need_no_flag(objective, claim):
    problem = polyrelax.from_sympy(objective, [x <= 0.7], bounds={x: (0, 0.9)})
    assert polyrelax.verify(problem, claim(0.25)).exact_bound == "1/4"
