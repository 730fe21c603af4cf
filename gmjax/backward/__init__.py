"""One step back in time, for Gaussians, mixtures, particles and ensembles."""
