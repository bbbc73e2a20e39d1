"""Problems to and from SymPy, matrices, CVXPY and files."""
