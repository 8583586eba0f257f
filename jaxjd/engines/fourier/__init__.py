"""Inversion along straight lines, as in the papers."""
