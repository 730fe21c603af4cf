"""Splitting, reduction and re-sampling of Gaussian mixtures."""
