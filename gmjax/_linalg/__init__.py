"""Factors, weights, angles and small-matrix algebra."""
