"""State-space models: what users write, how it is bound for one step, and simulation."""
