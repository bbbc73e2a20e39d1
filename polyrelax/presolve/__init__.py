"""Equivalent problems that are easier to solve, each with the way back to the original."""
