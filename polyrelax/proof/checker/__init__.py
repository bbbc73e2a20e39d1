"""Checks a certificate in exact arithmetic. It shares only the model with the code that solves.

docs/certificates.md defines the format and the argument.
"""

from polyrelax.proof.checker.tree import FORMAT, FORMAT_VERSION, Verification, verify

__all__ = ["FORMAT", "FORMAT_VERSION", "Verification", "verify"]
