"""A Gaussian through a function."""
