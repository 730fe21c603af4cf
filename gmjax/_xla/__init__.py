"""All that exists only because of the compiler, or of how JAX traces."""
