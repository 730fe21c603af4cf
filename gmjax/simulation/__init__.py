"""Drawing states, observations and scans from a model."""
