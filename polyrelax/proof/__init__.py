"""Writes certificates: the multipliers of a solved relaxation, as the terms that the checker reads."""
