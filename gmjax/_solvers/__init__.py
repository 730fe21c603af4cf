"""Constrained and descent solvers."""
