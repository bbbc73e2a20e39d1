"""One method."""
