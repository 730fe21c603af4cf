"""Backward passes, and paths drawn by them."""
