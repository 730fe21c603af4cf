"""Linear algebra and solvers."""
