"""Our own conic solvers, each for one structure."""
