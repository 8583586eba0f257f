"""Pytrees, parameters and their domains, errors, and compiling."""
