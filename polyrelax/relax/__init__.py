"""Convex relaxations of a QCQP: one cone family with any cut families."""

from polyrelax.relax.relaxation import Relaxation, relax

__all__ = ["Relaxation", "relax"]
