"""One sparse conic form, the solvers that take it, and bounds that hold whatever they return."""
