"""The densities that filters convert between, and distances between them."""
