"""Inversion of a model's transform along sinh-accelerated contours."""
