"""Turns a polynomial problem into an equivalent QCQP by monomial variables (Conic, section III)."""

from polyrelax.quadratize.quadratization import Quadratization, quadratize

__all__ = ["Quadratization", "quadratize"]
