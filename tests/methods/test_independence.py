"""A method can be deleted: its file or folder, and its line in the list."""

import json
import shutil
import subprocess
import sys

import pytest

from polyrelax.methods import METHODS
from tests.helpers import ROOT, expectation, slow

QUICK = ("boxes", "power", "hierarchy")
EXAMPLES = [ROOT / "examples" / f"{name}.poly" for name in ("can", "budget", "cone", "max_cut")]
SOLVE = """
import json, sys, polyrelax
results = [polyrelax.solve(polyrelax.read(path), workers=1, time_limit=5) for path in sys.argv[1:]]
print(json.dumps([polyrelax.__file__, [result.objective for result in results]]))
"""


@pytest.mark.parametrize("name", [*QUICK, *(slow(name) for name in METHODS if name not in QUICK)])
def test_the_examples_are_solved_without_a_method(name, tmp_path):
    methods = shutil.copytree(ROOT / "polyrelax", tmp_path / "polyrelax") / "methods"
    if (methods / name).is_dir():
        shutil.rmtree(methods / name)
    else:
        (methods / f"{name}.py").unlink()
    listed = methods / "__init__.py"
    listed.write_text(listed.read_text().replace(f'    "{name}",\n', ""))
    done = subprocess.run(
        [sys.executable, "-c", SOLVE, *EXAMPLES], cwd=tmp_path, capture_output=True, text=True
    )
    assert not done.stderr
    package, values = json.loads(done.stdout)
    assert package.startswith(str(tmp_path)) and values == pytest.approx(
        list(map(expectation, EXAMPLES)), rel=2e-4
    )
