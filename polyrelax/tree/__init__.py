"""Spatial and integer branch and bound (Survey 4.2), on safe bounds."""
