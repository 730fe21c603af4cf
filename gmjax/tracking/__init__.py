"""Multi-target tracking: the Poisson multi-Bernoulli (PMB) and Gaussian-mixture PHD filters."""
