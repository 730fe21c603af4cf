"""Models and data for the tests. Functions live at module level, so compilations are shared."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import reference

import gmjax as gm


def tolerance(dtype):
    return {"rtol": 1e-8, "atol": 1e-8} if dtype == np.float64 else {"rtol": 3e-4, "atol": 3e-4}


def dense_covariance(rng, size, rank=None):
    factor = rng.normal(size=(size, size + 2 if rank is None else rank))
    return factor @ factor.T / factor.shape[1]


def mixture_arrays(rng, count, size, spread=2.0):
    """Weights, means and covariances."""
    covariances = np.array([dense_covariance(rng, size) for _ in range(count)])
    return rng.dirichlet(np.full(count, 3.0)), spread * rng.normal(size=(count, size)), covariances


def published(size, splits=3, rho=0.7, **options):
    parts = {"split": gm.RandomSplit(), "reducer": gm.Resample(), **options}
    return gm.AGSF(size, splits, splits, rho, rho, **parts)


def linear_move(x, u):
    return u["F"] @ x + u["b"]


def linear_observe(x, u):
    return u["H"] @ x


def linear_move_with_noise(x, v, u):
    return linear_move(x, u) + v


def linear_observe_with_noise(x, v, u):
    return linear_observe(x, u) + v


class Linear(NamedTuple):
    model: gm.StateSpaceModel
    observations: np.ndarray
    inputs: dict
    expected: tuple


def linear_case(seed=0, dtype=np.float64, d=3, m=2, steps=12, additive=True, gaps=True):
    """A time-varying linear model with singular Q, and the Kalman filter's answer."""
    rng = np.random.default_rng(seed)
    inputs = {
        "F": 0.9 * rng.normal(size=(steps, d, d)) / np.sqrt(d),
        "b": rng.normal(size=(steps, d)),
        "H": rng.normal(size=(steps, m, d)) / np.sqrt(d),
    }
    mean, p = rng.normal(size=d), dense_covariance(rng, d)
    q, r = dense_covariance(rng, d, rank=max(d - 1, 1)), dense_covariance(rng, m)
    ys = rng.normal(size=(steps, m))
    if gaps:
        ys[[0, 4, -1]] = ys[2, 0] = ys[5, 1:] = np.nan
        inputs["H"][np.isnan(ys)] = np.nan
    form = gm.Additive if additive else gm.NonAdditive
    model = gm.StateSpaceModel(
        gm.gaussian(mean.astype(dtype), p.astype(dtype)),
        form(linear_move if additive else linear_move_with_noise, q.astype(dtype)),
        form(linear_observe if additive else linear_observe_with_noise, r.astype(dtype)),
    )
    return Linear(
        model, ys.astype(dtype), inputs, reference.kalman_filter(mean, p, q, r, ys, inputs)
    )


def mixture_case(steps):
    """A linear model with mixtures everywhere, and its exact posteriors and log-likelihoods."""
    rng = np.random.default_rng(1)
    _, ys, inputs, _ = linear_case(gaps=False, steps=steps)
    ys[-1, 0] = np.nan
    arrays = [mixture_arrays(rng, 2, size, spread=1) for size in (3, 3, 2)]
    history = reference.enumerated_filter(*(list(zip(*a, strict=True)) for a in arrays), ys, inputs)
    prior, process, sensor = (gm.GaussianMixture(*a) for a in arrays)
    model = gm.StateSpaceModel(
        prior, gm.Additive(linear_move, process), gm.Additive(linear_observe, sensor)
    )
    return model, ys, inputs, history


def curved_move(x, u, xp=jnp):
    return xp.stack([0.9 * x[0] + 0.3 * xp.sin(x[1]) + u, 0.8 * x[1] + 0.2 * x[0] * xp.cos(x[1])])


def curved_observe(x, u, xp=jnp):
    return xp.stack([x[0] + 0.3 * x[1] ** 2, xp.sin(x[0] + u) - x[1]])


def curved_case(seed=0, dtype=np.float64, steps=8):
    """A nonlinear model, its observations and its inputs."""
    rng = np.random.default_rng(seed)
    p, q, r = (scale * dense_covariance(rng, 2).astype(dtype) for scale in (1, 0.1, 0.2))
    model = gm.StateSpaceModel(
        gm.gaussian(rng.normal(size=2).astype(dtype), p),
        gm.Additive(curved_move, q),
        gm.Additive(curved_observe, r),
    )
    inputs, x, ys = 0.5 * rng.normal(size=steps), np.asarray(model.prior.means[0]), []
    for u in inputs:
        x = rng.multivariate_normal(curved_move(x, u, np), q.astype(float))
        ys.append(rng.multivariate_normal(curved_observe(x, u, np), r.astype(float)))
    return model, np.array(ys, dtype), inputs.astype(dtype)


def assert_result(result, expected, dtype=np.float64):
    """Compare a result with means, covariances and log-likelihoods."""
    found = result.means, result.covariances, result.log_likelihoods, result.log_likelihood
    for ours, theirs in zip(found, (*expected, np.sum(expected[2])), strict=True):
        assert ours.dtype == dtype
        np.testing.assert_allclose(ours, theirs, **tolerance(dtype))


def linear_steps(model, inputs):
    """A `linear_case` in the form of `reference.joint_posterior`."""
    q, r = (np.asarray(form.noise, float) for form in (model.dynamics, model.observation))
    rows = zip(inputs["F"], inputs["b"], inputs["H"], strict=True)
    return [(f, b, q, h, np.zeros(len(r)), r) for f, b, h in rows]


def linear_posterior(model, observations, inputs):
    """Its smoothed means and covariances, and the covariances of all states together."""
    prior = (np.asarray(x[0], float) for x in (model.prior.means, model.prior.covariances))
    means, joint, _ = reference.joint_posterior(*prior, linear_steps(model, inputs), observations)
    return means, np.einsum("titj->tij", joint), joint


def assert_moments(result, means, covariances, error):
    """Compare in the answer's own standard deviations."""
    scales = np.sqrt(np.diagonal(covariances, 0, 1, 2))
    np.testing.assert_allclose((result.means - means) / scales, 0, atol=error)
    gaps = (result.covariances - covariances) / scales[:, None] / scales[:, :, None]
    np.testing.assert_allclose(gaps, 0, atol=error)


class Wrapper(gm.AbstractFilter):
    """Hands on densities alone, so that the filter inside cannot count steps."""

    inner: gm.AbstractFilter

    def start(self, prior, key):
        return self.inner.start(prior, key)

    def propagate(self, density, dynamics, key):
        return self.inner.propagate(density, dynamics, key)

    def correct(self, density, observation, y, key):
        return self.inner.correct(density, observation, y, key)
