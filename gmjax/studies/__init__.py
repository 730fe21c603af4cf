"""Judging filters."""
