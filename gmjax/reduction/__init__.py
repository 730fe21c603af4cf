"""A mixture to one with fewer components."""
