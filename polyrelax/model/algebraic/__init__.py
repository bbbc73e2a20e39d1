"""A model with quotients, roots, extremes and conditions, as an equivalent polynomial one.

The arithmetic is exact and loads no numerics, since a certificate is a proof about the result. For the same
reason, what `polynomial_form` makes of a given model must not change between releases.
"""
