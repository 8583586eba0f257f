"""Contracts that take one transform each, from the model's transition."""
