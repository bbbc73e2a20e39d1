"""Files of each released format version still open. Those under stored/ are never rewritten."""

import json
import shutil

import pytest

import polyrelax
from tests.helpers import ROOT, expectation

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
    result = polyrelax.solve(polyrelax.read(folder / "searched.poly"), checkpoint=checkpoint, workers=1)
    assert result.status == "optimal" and "Resumed" in result.message
    assert result.objective == pytest.approx(expectation(folder / "searched.poly"))


@holding("result.json")
def test_a_result_is_recovered_and_keeps_its_keys(folder):
    problem, stored = (
        polyrelax.read(folder / "searched.poly"),
        json.loads((folder / "result.json").read_text()),
    )
    assert polyrelax.recover(problem, folder / "result.json").objective == pytest.approx(stored["objective"])
    assert stored.keys() <= polyrelax.solve(problem, method="local").to_dict().keys()
