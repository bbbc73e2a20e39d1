"""The public functions: `solve`, `bound`, `inspect`, `Model`, SymPy, CVXPY and export."""
