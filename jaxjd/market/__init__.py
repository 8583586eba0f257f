"""Markets, curves and Black's formula."""
