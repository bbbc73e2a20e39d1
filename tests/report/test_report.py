import html
from html.parser import HTMLParser

import numpy as np
import pytest

import polyrelax
from polyrelax.model.numeric import NumericProblem
from polyrelax.report.multipliers import slacks_and_multipliers
from tests.helpers import CASES, ROOT, run_cli

MARKUP = "<script>alert(1)<script>"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


def report(capsys, tmp_path, *arguments):
    assert run_cli(capsys, *arguments, "--report", tmp_path / "report.html")[0] == 0
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags and all(address.startswith("data:") for address in page.addresses)
    return page


@pytest.mark.parametrize(
    ("model", "figures", "words"),
    [
        (CASES / "camel.poly", 3, "point 2"),
        (CASES / "no_product.poly", 2, "No point satisfies"),
        (ROOT / "examples" / "power_flow.poly", 2, "re(demand)"),
    ],
    ids=["two minimizers", "infeasible", "complex"],
)
def test_the_report_of_solve(model, figures, words, capsys, tmp_path):
    page = report(capsys, tmp_path, "solve", model)
    assert page.tags.count("img") == figures and "math" in page.tags and words in page.text


def test_the_report_of_compare(capsys, tmp_path):
    page = report(capsys, tmp_path, "compare", CASES / "maximize_ellipse.poly")
    assert "bound against its time" in page.text and "parabolic" in page.text


def test_names_stay_text(capsys, tmp_path):
    model = tmp_path / f"{MARKUP}.mps"
    model.write_text(
        f"NAME\nROWS\n N cost\n G {MARKUP}row\nCOLUMNS\n {MARKUP}$^$ cost 1 {MARKUP}row 1\n"
        f"RHS\n rhs {MARKUP}row 2\nENDATA\n"
    )
    page = report(capsys, tmp_path, "solve", model)
    assert f"{MARKUP}row" in page.text and f"{MARKUP}$^$" in page.text
    shown = polyrelax.solve(polyrelax.read(model))._repr_html_()
    assert html.escape(MARKUP) in shown and "script" not in Page(shown).tags and "optimal" in shown


@pytest.mark.parametrize(
    ("text", "point", "slacks", "multipliers"),
    [
        # The optimum is sqrt(2 r), whose slope at r = 2 is 1/2.
        ("var x, y; maximize x + y; s.t. x^2 + y^2 <= 2; x <= 4", [1, 1], [0, 3], [0.5, 0]),
        # It is r^2/2, whose slope is r.
        ("var x, y; minimize x^2 + y^2; s.t. x + y == 4", [2, 2], [0], [4]),
        ("var x; var k integer; minimize x^2 - k; s.t. x + k >= 3; k <= 1.5", [2, 1], [0, 0.5], [4, 0]),
        ("var x; minimize x; s.t. x^2 <= 0", [0], [0], None),
    ],
)
def test_multipliers(text, point, slacks, multipliers):
    found = slacks_and_multipliers(NumericProblem(polyrelax.loads(text)), np.array(point, float))
    assert found[0] == pytest.approx(slacks)
    assert found[1] is None if multipliers is None else found[1][: len(slacks)] == pytest.approx(multipliers)
