"""Hot loops, written once in plain Python, and compiled by Numba when the package is built.

Both forms do the same IEEE operations in the same order, so a result does not depend on which one ran.
Nothing is compiled with fast-math, which keeps outward rounding intact.
"""

from polyrelax.kernels.loading import expect, inner, kernel, load

__all__ = ["expect", "inner", "kernel", "load"]
