"""Fitting models to option quotes and to price history."""
