"""Compiles the kernels that are neither installed nor cached. With a folder, writes all of them there."""

import sys
from pathlib import Path

from polyrelax.kernels import store

store.fill(Path(sys.argv[1]) if sys.argv[1:] else None)
