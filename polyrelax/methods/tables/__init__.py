"""Exact methods for variables with finitely many values: elimination, mini-buckets and enumeration."""
