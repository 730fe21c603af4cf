"""Checks, statuses, and all that exists because of JAX's tracing or its compiler."""
