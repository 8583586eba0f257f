"""Special functions, solvers and differentiation rules. Nothing here knows about finance."""
