"""Finding good points: penalization, rounding and local refinement."""
