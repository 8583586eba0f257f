"""Contracts on a path's extremes, under exponential jumps."""
