"""Bounds and proofs of infeasibility that hold however inexact a solver was."""
