"""Filtering on a live system, where messages come late, out of order or corrupted."""
