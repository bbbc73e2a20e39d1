"""Compiles the kernels while the package is built. All else is in pyproject.toml."""

import subprocess
import sys
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithKernels(build_py):
    def run(self) -> None:
        super().run()
        root = Path(__file__).parent if self.editable_mode else Path(self.build_lib)
        folder = root.resolve() / "polyrelax" / "kernels" / "compiled"
        if subprocess.run([sys.executable, "-B", "-m", "polyrelax.kernels", folder], cwd=root).returncode:
            self.warn("the kernels were not compiled, so the first long solve will compile them")


setup(cmdclass={"build_py": BuildWithKernels})
