"""Sampled paths."""
