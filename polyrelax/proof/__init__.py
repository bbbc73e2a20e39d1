"""Writes certificates, and checks them. This file imports nothing, so the checker loads no solving code."""
