"""Runs the code blocks of the README and the manual, each page in a folder of its own.

A `text` block holds lines that the last command must print. In a `varying` block, only the words must match.
"""

import re
import shlex
import shutil
import sys
import tomllib
from pathlib import Path
from types import ModuleType

import pytest

import polyrelax
from polyrelax.api import search
from polyrelax.formats import FORMATS, Format
from tests.helpers import ROOT, run_cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ARCHITECTURE = ROOT / "docs" / "architecture.md"
# The set-up commands are run by .ci/run, and the benchmarks take an hour.
ELSEWHERE = ("make ", "pip ", "python -m benchmarks.")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def without_figures(text):
    return {" ".join(re.sub(r"\d[\d.,]*(e[-+]\d+)?%?", " ", line).split()) for line in text.splitlines()}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_code_blocks(page, capsys, tmp_path, monkeypatch, clock):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    printed = logged = ""
    for language, text in blocks(page):
        if language == "poly":
            if named := re.match(r"# (\S+\.poly)\n", text):
                Path(named[1]).write_text(text, encoding="utf-8")
            assert polyrelax.solve(polyrelax.loads(text)).status == "optimal"
        elif language == "python":
            exec(text, {})
        elif language == "text":
            assert set(text.splitlines()) <= set(printed.splitlines())
        elif language == "varying":
            assert without_figures(text) <= without_figures(logged + printed)
        elif language == "sh":
            for line in (line for line in text.splitlines() if not line.startswith(ELSEWHERE)):
                program, *arguments = shlex.split(line, comments=True)
                code, printed, logged = run_cli(capsys, *arguments)
                assert (program, code) == ("polyrelax", 0), logged


def test_the_documented_certificate(tmp_path):
    shown = dict(blocks(ROOT / "docs" / "certificates.md"))
    (tmp_path / "proof.json").write_text(shown["json"])
    assert polyrelax.verify(polyrelax.loads(shown["poly"]), tmp_path / "proof.json").exact_bound == "1/10"


def documented_module(path):
    (text,) = (text for _, text in blocks(ARCHITECTURE) if text.startswith(f"# {path}\n"))
    module = ModuleType(path.removesuffix(".py").replace("/", "."))
    exec(text, vars(module))
    return module


def test_the_documented_method(monkeypatch, request):
    added = documented_module("polyrelax/methods/random_corners.py").ROUTES
    monkeypatch.setattr(search, "ROUTES", (*search.ROUTES, *added))
    tests = documented_module("tests/methods/test_random_corners.py")
    tests.test_the_farthest_corner_is_found(request.getfixturevalue("only"))


def test_the_documented_reader(monkeypatch, tmp_path):
    reader = documented_module("polyrelax/formats/knapsack.py")
    monkeypatch.setitem(sys.modules, reader.__name__, reader)
    monkeypatch.setitem(FORMATS, "knapsack", Format((".knap",), "knapsack:read_knapsack"))
    (path := tmp_path / "bag.knap").write_text("3 0.5\n6 0.1\n10 0.2\n12 0.3\n")
    assert polyrelax.solve(polyrelax.read(path), workers=1).objective == 10 + 12


def test_the_table_of_folders_follows_the_layers():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    section = ARCHITECTURE.read_text(encoding="utf-8").partition("## The folders")[2].partition("\n## ")[0]
    rows = [re.findall(r"\w+", cell) for cell in re.findall(r"^\| (`.*?) \|", section, re.M)]
    assert rows == [layer.split(" | ") for layer in reversed(contracts[0]["layers"])]


def test_the_files_named_in_the_architecture_exist():
    paths = re.findall(r"`(\w[\w/]*/(?:\w+\.py)?)`", ARCHITECTURE.read_text(encoding="utf-8"))
    missing = [path for path in paths if not ((ROOT / "polyrelax" / path).exists() or (ROOT / path).exists())]
    assert paths and not missing


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("command", ["solve", "bound", "convert", "recover", "inspect", "compare", "verify"])
def test_every_flag_is_in_the_manual(command, capsys):
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    flags = set(re.findall(r"--[a-z-]+", run_cli(capsys, command, "--help")[1].partition("options:")[2]))
    assert flags and {flag for flag in flags if flag not in manual} <= {
        "--help",
        "--output",
        "--verbose",
        "--quiet",
    }
