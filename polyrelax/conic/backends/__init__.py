"""Adapters for other people's solvers, one file each."""
