"""Linear algebra on batches of small matrices, weights, angles, optimisers and an ODE solver."""
