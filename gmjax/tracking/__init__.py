"""Multi-target tracking."""
