"""Exact posteriors of single updates in two dimensions, by sums over a grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class GridPosterior(NamedTuple):
    points: np.ndarray
    density: np.ndarray
    area: float
    log_evidence: float

    def l2_error(self, mixture):
        return jnp.sqrt(jnp.sum((mixture.prob(self.points) - self.density) ** 2) * self.area)


def grid_posterior(prior, log_likelihood, reach=8.0, size=160) -> GridPosterior:
    """The posterior at the centres of size² cells that fill [−reach, reach]²."""
    step = 2 * reach / size
    axis = (np.arange(size) + 0.5) * step - reach
    points = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2).astype(prior.means.dtype)
    product = np.asarray(prior.prob(points) * jnp.exp(jax.vmap(log_likelihood)(points)))
    evidence = product.sum(dtype=float) * step**2
    return GridPosterior(points, product / float(evidence), step**2, float(np.log(evidence)))
