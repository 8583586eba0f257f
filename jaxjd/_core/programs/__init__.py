"""Compiled programs for calls outside transformations: how they are made, kept and run."""
