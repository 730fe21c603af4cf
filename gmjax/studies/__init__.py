"""Metrics, Monte-Carlo studies and stored files."""
