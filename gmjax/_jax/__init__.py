"""Input checks, statuses, warnings, and all that exists because of JAX's tracing or compiler."""
