"""Problems for one approximation of a mixture, or for one Bayes update."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..densities.base import check_dtype
from ..densities.gaussian_mixture import GaussianMixture, gaussian
from ..densities.root_mixture import RootMixture


def overlapping_mixture(dtype: DTypeLike = float) -> GaussianMixture:
    """Three equally weighted, overlapping Gaussians in the plane, as a target for LCD sampling.

    It is the mixture of section V of Gilitschenski, Steinbring, Hanebeck and Šimandl,
    "Deterministic Dirac Mixture Approximation of Gaussian Mixtures", as printed.
    """
    check_dtype(dtype)
    return GaussianMixture(
        jnp.ones(3, dtype),
        jnp.array([[1.5, 0], [1.5, 0], [-0.5, 2]], dtype),
        jnp.array([[[2, 0.5], [0.5, 1]], [[0.5, 0.9], [0.9, 3]], [[4, 0], [0, 0.3]]], dtype),
    )


def _distance_log_likelihood(x: Float[Array, "2"]) -> Float[Array, ""]:
    return norm.logpdf(5, jnp.sqrt(x[0] ** 2 + x[1] ** 2), 0.5)


def distance_measurement(dtype: DTypeLike = float) -> tuple[GaussianMixture, Callable]:
    """The prior and log-likelihood of a range measurement that leaves two curved modes.

        x ~ N((−0.7, 0.1), diag(3, 1.2))
        y = |x| + r,   r ~ N(0, 0.5²),   measured as y = 5

    From section V of Frisch and Hanebeck, "Progressive Bayesian Filtering with Coupled Gaussian and
    Dirac Mixtures".
    """
    check_dtype(dtype)
    prior = gaussian(jnp.array([-0.7, 0.1], dtype), jnp.array([[3, 0], [0, 1.2]], dtype))
    return prior, _distance_log_likelihood


def _cubic_sensor_log_likelihood(x: Float[Array, "2"]) -> Float[Array, ""]:
    return norm.logpdf(3, x[0] ** 3 + x[1] ** 3, 0.8)


def cubic_sensor(dtype: DTypeLike = float) -> tuple[GaussianMixture, Callable]:
    """A prior and log-likelihood with a banana-shaped posterior.

        x ~ N(0, I)
        y = x₁³ + x₂³ + r,   r ~ N(0, 0.8²),   measured as y = 3

    It resembles Figure 1 of Frisch and Hanebeck, "Progressive Bayesian Filtering with Coupled
    Gaussian and Dirac Mixtures", which gives no numbers.
    """
    check_dtype(dtype)
    return gaussian(jnp.zeros(2, dtype), jnp.eye(2, dtype=dtype)), _cubic_sensor_log_likelihood


def _cubic_measurement_log_likelihood(x: Float[Array, "1"]) -> Float[Array, ""]:
    return norm.logpdf(2, x[0] ** 3 / 10 - x[0], 2**0.5)


def cubic_measurement(dtype: DTypeLike = float) -> tuple[GaussianMixture, Callable]:
    """The prior and log-likelihood of a scalar cubic measurement.

        y = x³ / 10 − x + r,   r ~ N(0, 2),   measured as y = 2

    From section V of Frisch and Hanebeck, "Gaussian Mixture Particle Filter Step based on Method of
    Moments". The paper does not give its prior. This one is the square of the root mixture with
    amplitudes (1, 1.5, 1), means (−3, 0, 3) and variances (2, 3, 2).
    """
    check_dtype(dtype)
    amplitudes, means, variances = jnp.array([[1, 1.5, 1], [-3, 0, 3], [2, 3, 2]], dtype)
    root = RootMixture(amplitudes, means, variances)
    return root.square(), _cubic_measurement_log_likelihood


def five_blobs(dtype: DTypeLike = float) -> tuple[GaussianMixture, Float[Array, "2 2"]]:
    """Five Gaussians in the plane, and a bound on the covariances for blob re-sampling.

    It resembles the first example of Psiaki, Schoenberg and Miller, "Gaussian Mixture Approximation
    by Another Gaussian Mixture for 'Blob' Filter Re-Sampling". They give only the bound's standard
    deviations, 1.04 and 0.95, and the range of the mixture's: 0.18 to 1.70, and 0.47 to 1.39. The
    rest is chosen here.
    """
    check_dtype(dtype)
    stds = np.array([[0.18, 0.47], [0.6, 0.9], [1.7, 0.8], [0.9, 1.39], [1.3, 1.2]])
    correlations = np.array([[[1, c], [c, 1]] for c in (0.2, -0.4, 0.3, -0.2, 0.1)])
    mixture = GaussianMixture(
        jnp.array([0.15, 0.25, 0.25, 0.2, 0.15], dtype),
        jnp.array([[0, 0], [-2, 1], [2, -1], [-1, -3], [3, 3]], dtype),
        jnp.asarray(correlations * stds[:, :, None] * stds[:, None], dtype),
    )
    return mixture, jnp.diag(jnp.array([1.04, 0.95], dtype) ** 2)


def three_blobs(dtype: DTypeLike = float) -> tuple[GaussianMixture, Float[Array, "1 1"]]:
    """Three scalar Gaussians, and a bound on the variances for blob re-sampling.

    It resembles the second example of the paper cited in `five_blobs`, which gives only the
    standard deviations: 0.42, 0.75 and 2.06, and 0.2 for the bound.
    """
    check_dtype(dtype)
    variances = jnp.array([0.42, 0.75, 2.06], dtype)[:, None, None] ** 2
    mixture = GaussianMixture(
        jnp.array([0.3, 0.3, 0.4], dtype), jnp.array([[-2], [2], [0]], dtype), variances
    )
    return mixture, jnp.full((1, 1), 0.2**2, dtype)
