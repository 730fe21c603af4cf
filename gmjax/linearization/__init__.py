"""A Gaussian through a function: Taylor linearisation and statistical linear regression."""
