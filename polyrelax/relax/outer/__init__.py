"""The linear outer approximation of a QCQP, for the LPs at nodes and for MILPs."""

from polyrelax.relax.outer.approximation import Outer

__all__ = ["Outer"]
