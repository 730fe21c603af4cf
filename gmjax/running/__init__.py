"""What runs any filter: the interface, the state, half-steps, modes and the driver."""
