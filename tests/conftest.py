import csv
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of public instances, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("the public instances are not in ../shared/data")
    return DATA


@pytest.fixture(scope="session")
def references(data):
    """The reference value of each public instance, by its path in the folder."""
    with (data / "reference.csv").open() as file:
        return {row["file"]: float(row["value"]) for row in csv.DictReader(file)}
