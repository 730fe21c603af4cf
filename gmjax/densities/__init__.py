"""Mixture densities: their distances, deterministic sampling and fitting."""
