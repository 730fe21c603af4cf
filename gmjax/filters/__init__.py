"""One file for each filter, and the base classes of their families."""
