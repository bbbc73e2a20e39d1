"""Polynomials, problems and their evaluation. Importing the package loads no numerics."""
