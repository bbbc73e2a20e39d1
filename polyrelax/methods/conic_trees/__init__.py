"""Parts that have yet to join their method."""
