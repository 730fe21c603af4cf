"""State-space models, their noise forms, and simulation."""
