"""Files of each released format version still open. Those under stored/ are never rewritten."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import polyrelax
from polyrelax.tree.checkpoint import load
from tests.helpers import ROOT, enumerated_optimum, expectation

VERSIONS = sorted(path for path in (ROOT / "tests" / "stored").rglob("*") if path.is_dir())


def holding(name):
    """A later folder has only the files whose format has changed."""
    folders = [folder for folder in VERSIONS if (folder / name).exists()]
    return pytest.mark.parametrize("folder", folders, ids=lambda folder: folder.name)


@holding("certificate.json")
def test_a_certificate_verifies(folder):
    verdict = polyrelax.verify(
        polyrelax.read(folder / "proved.poly", exact=True), folder / "certificate.json"
    )
    assert verdict.bound == pytest.approx(expectation(folder / "proved.poly"), rel=1e-4)


@holding("checkpoint.json")
def test_a_checkpoint_resumes(folder, tmp_path):
    checkpoint = shutil.copy(folder / "checkpoint.json", tmp_path)
    problem = polyrelax.read(model := next(folder.glob("searched.*")))
    assert len(load(checkpoint, problem).nodes) == len(json.loads(Path(checkpoint).read_text())["nodes"]) > 1
    result = polyrelax.solve(problem, checkpoint=checkpoint, workers=1)
    assert result.status == "optimal" and "Resumed" in result.message
    assert result.objective == pytest.approx(expectation(model))


@holding("searched.lp")
def test_a_checkpoint_of_an_lp_file_is_refused_for_other_numbers(folder):
    other = polyrelax.loads((folder / "searched.lp").read_text().replace("0.33", "0.34"), "lp")
    with pytest.raises(polyrelax.ModelError, match="another model"):
        load(str(folder / "checkpoint.json"), other)


def test_a_checkpoint_of_a_model_that_was_built_in_doubles_gives_its_point_and_is_kept(tmp_path):
    rng, model = np.random.default_rng(1), polyrelax.Model()
    spins, stored = model.var("s", 11, kind="spin"), ROOT / "tests" / "faults" / "checkpoint_of_model.json"
    model.minimize(
        spins @ (rng.integers(30, 50, (11, 11)) / 100) @ spins + rng.integers(-20, 21, 11) / 100 @ spins
    )
    result = model.solve(checkpoint=shutil.copy(stored, tmp_path / "search.json"), workers=1)
    assert "Resumed" in result.message and result.objective == pytest.approx(
        enumerated_optimum(model.problem)
    )
    assert (tmp_path / "search.json.v2").read_text() == stored.read_text()


@holding("result.json")
def test_a_result_is_recovered_and_keeps_its_keys(folder):
    problem, stored = (
        polyrelax.read(folder / "searched.poly"),
        json.loads((folder / "result.json").read_text()),
    )
    assert polyrelax.recover(problem, folder / "result.json").objective == pytest.approx(stored["objective"])
    assert stored.keys() <= polyrelax.solve(problem, method="local").to_dict().keys()
