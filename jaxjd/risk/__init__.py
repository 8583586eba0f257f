"""Sensitivities and scenario analysis."""
