"""The LP format, and PIP."""
