"""Splitting again and again, until a line fits each piece."""
