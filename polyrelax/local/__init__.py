"""Local solvers, rounding, moves among discrete values, and the repair of nearly feasible points."""
