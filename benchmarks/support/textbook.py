"""The published linear AGSF (Algorithm 2), written the usual way: the baseline for speed.

One function for one Gaussian, with `@`, `cholesky` and `cho_solve`, under `vmap` and `scan`.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve


def linear_agsf(model, observations, inputs, key, *, size, splits, rho):
    """Means, covariances and log-likelihoods, for a model with additive Gaussian noise."""
    f, g = model.dynamics, model.observation
    dimension = model.prior.means.shape[1]
    is_angle = jnp.isin(jnp.arange(observations.shape[1]), jnp.array(g.angles, int))

    def split(means, covariances, key):
        factors = jnp.linalg.cholesky(covariances)
        # In float32, rounding can leave P − K S Kᵀ indefinite; such a component is not moved.
        factors = jnp.sqrt(1 - rho) * jnp.nan_to_num(factors)
        noise = jax.random.normal(key, (len(means), splits, dimension), means.dtype)
        children = jax.vmap(lambda m, factor, z: m + z @ factor.T)(means, factors, noise)
        return children.reshape(-1, dimension), jnp.repeat(rho * covariances, splits, 0)

    def predict(mean, covariance, u):
        jacobian = jax.jacfwd(f.fn)(mean, u)
        return f.fn(mean, u), jacobian @ covariance @ jacobian.T + f.noise

    def update(mean, covariance, y, u):
        jacobian = jax.jacfwd(g.fn)(mean, u)
        residual = y - g.fn(mean, u)
        residual = jnp.where(is_angle, (residual + jnp.pi) % (2 * jnp.pi) - jnp.pi, residual)
        innovation = jacobian @ covariance @ jacobian.T + g.noise
        factor = jnp.linalg.cholesky(innovation)
        gain = cho_solve((factor, True), jacobian @ covariance).T
        distance = residual @ cho_solve((factor, True), residual)
        log_likelihood = -0.5 * (distance + len(y) * jnp.log(2 * jnp.pi))
        log_likelihood -= jnp.sum(jnp.log(jnp.diag(factor)))
        return mean + gain @ residual, covariance - gain @ innovation @ gain.T, log_likelihood

    def step(mixture, now):
        y, u, key = now
        keys = jax.random.split(key, 3)
        mixture = jax.vmap(predict, (0, 0, None))(*split(*mixture, keys[0]), u)
        means, covariances, scores = jax.vmap(update, (0, 0, None, None))(
            *split(*mixture, keys[1]), y, u
        )
        chosen = jax.random.choice(keys[2], len(scores), (size,), p=jax.nn.softmax(scores))
        means, covariances = means[chosen], covariances[chosen]
        deviations = means - means.mean(0)
        covariance = covariances.mean(0) + deviations.T @ deviations / size
        log_likelihood = jax.nn.logsumexp(scores) - jnp.log(len(scores))
        return (means, covariances), (means.mean(0), covariance, log_likelihood)

    prior = jnp.repeat(model.prior.means, size, 0), jnp.repeat(model.prior.covariances, size, 0)
    keys = jax.random.split(key, len(observations))
    return jax.lax.scan(step, prior, (observations, inputs, keys))[1]
