"""Ways to better points: starts, local solves, rounding, moves, and MILPs near a point."""
