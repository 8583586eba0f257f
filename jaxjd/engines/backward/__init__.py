"""Induction through time, for early exercise and for contracts with dates."""
