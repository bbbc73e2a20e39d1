"""The QPLIB format."""
