"""AMPL's .nl files, in text or binary."""
