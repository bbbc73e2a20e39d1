"""MATPOWER's cases of power networks."""
