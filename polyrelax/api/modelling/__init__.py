"""`Model`, and its arrays of expressions, which behave as NumPy's do."""
