"""Single updates drawn at random, with their exact posteriors.

A sensor reads (a, b) = A x, so a sum over that plane is exact for a state of any size.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import gmjax as gm

SENSORS = {
    "sin a": lambda a, b: jnp.sin(a),
    "a³": lambda a, b: a**3 / 10,
    "a²": lambda a, b: a**2 / 4,
    "ramp": lambda a, b: jnp.maximum(a - 0.5, 0),
    "range": lambda a, b: jnp.sqrt(a**2 + b**2),
    "a b": lambda a, b: a * b / 2,
    "two sines": lambda a, b: jnp.sin(a) + jnp.sin(0.7 * b + 0.4 * a),
    "round": lambda a, b: jnp.round(a),
    # No default was chosen on these.
    "tanh": lambda a, b: jnp.tanh(2 * a),
    "exp": lambda a, b: jnp.exp(a / 3),
    "city blocks": lambda a, b: jnp.abs(a) + jnp.abs(b) / 2,
    "bearing": lambda a, b: jnp.arctan2(b, a),
    "signal strength": lambda a, b: jnp.log(0.1 + (a - 1) ** 2 + b**2),
    "hill": lambda a, b: 3 * jnp.exp(-(a**2 + b**2) / 4),
    "b cos a": lambda a, b: b * jnp.cos(a) / 2,
    "threshold": lambda a, b: jnp.where(a + b / 2 > 0.3, 1.0, 0.0).astype(a.dtype),
}


class Case(NamedTuple):
    sensor: int
    matrix: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    variance: float
    y: float


class Posterior(NamedTuple):
    """Of (a, b). The points are spread as it is, and come with their log densities."""

    mean: np.ndarray
    covariance: np.ndarray
    points: np.ndarray
    log_densities: np.ndarray


def _read(sensor, plane):
    return jax.lax.switch(sensor, list(SENSORS.values()), plane[0], plane[1])


_reading = jax.jit(_read)


def draw(d: int, sensor: int, rng) -> Case:
    rotation = stats.special_ortho_group.rvs(d, random_state=rng)
    covariance = rotation * np.exp(2 * rng.uniform(-1, 1, d)) @ rotation.T
    while True:
        matrix = rng.normal(size=(2, d))
        matrix /= np.sqrt(np.diag(matrix @ covariance @ matrix.T))[:, None]
        if abs(matrix[0] @ covariance @ matrix[1]) < 0.9:
            break
    stds = np.exp(rng.uniform(np.log(0.5), np.log(4), 2))
    matrix *= stds[:, None]
    mean = np.linalg.pinv(matrix) @ rng.normal(0, stds / 2)
    noise = np.exp(rng.uniform(np.log(0.05), np.log(0.5)))
    y = _reading(sensor, matrix @ rng.multivariate_normal(mean, covariance)) + noise * rng.normal()
    return Case(sensor, matrix, mean, covariance, noise**2, float(y))


@functools.cache
def _lattice(count: int) -> np.ndarray:
    """Points of N(0, 1.5² I). Unlike a square grid's, they are fine along every direction."""
    index = np.arange(count) + 0.5
    return jnp.asarray(1.5 * special.ndtri([index / count, index * (5**0.5 - 1) / 2 % 1]))


@jax.jit
def _exact(case: Case, nodes) -> Posterior:
    lower = jnp.linalg.cholesky(case.matrix @ case.covariance @ case.matrix.T)
    points = (case.matrix @ case.mean)[:, None] + lower @ nodes
    squares = nodes[0] ** 2 + nodes[1] ** 2
    misfits = (case.y - _read(case.sensor, points)) ** 2 / case.variance
    weights = jnp.exp(-(misfits + squares - squares / 1.5**2) / 2)
    volume = jnp.mean(weights) * 1.5**2 * 2 * np.pi * lower[0, 0] * lower[1, 1]
    weights = weights / weights.sum()
    mean = points @ weights
    deviations = points - mean[:, None]
    chosen = jnp.searchsorted(jnp.cumsum(weights), (np.arange(20_000) + 0.5) / 20_000)
    log_densities = -(misfits + squares)[chosen] / 2 - jnp.log(volume)
    return Posterior(
        mean, deviations * weights[None] @ deviations.T, points.T[chosen], log_densities
    )


def exact(case: Case, count: int = 1_000_000) -> Posterior:
    return Posterior(*map(np.asarray, _exact(case, _lattice(count))))


def _stay(x, u):
    return x


def _sensor(x, u):
    return _read(u["sensor"], u["matrix"] @ x)


def _opaque_sensor(x, u):
    """The same, but its program does not show which combinations of the state it reads."""
    return _sensor(jnp.maximum(x, -1e30), u)


def update(filter, case: Case, opaque: bool = False, dtype=np.float64, **options):
    model = gm.StateSpaceModel(
        gm.gaussian(case.mean.astype(dtype), case.covariance.astype(dtype)),
        gm.Additive(_stay, np.zeros_like(case.covariance, dtype)),
        gm.Additive(_opaque_sensor if opaque else _sensor, np.full((1, 1), case.variance, dtype)),
    )
    inputs = {"sensor": np.array([case.sensor]), "matrix": case.matrix[None]}
    return gm.run_filter(filter, model, np.array([case.y], dtype), inputs, **options)


def errors(result, case: Case, truth: Posterior) -> tuple[float, float]:
    """Half the squared Mahalanobis distance of the mean, and the divergence from the truth."""
    miss = case.matrix @ np.asarray(result.means[0]) - truth.mean
    error, density = miss @ np.linalg.solve(truth.covariance, miss) / 2, result.final_state.density
    if not isinstance(density, gm.GaussianMixture):
        return error, np.nan
    used = np.asarray(density.weights) > 0
    weights, means, covariances = (
        np.asarray(x, float)[used] for x in (density.weights, density.means, density.covariances)
    )
    # A covariance in float32 does not resolve a direction that is thinner than this.
    rounding = np.finfo(density.means.dtype).eps * np.trace(covariances, 0, 1, 2)
    covariances = covariances + rounding[:, None, None] * np.eye(len(case.mean))
    whiteners = np.linalg.inv(np.linalg.cholesky(case.matrix @ covariances @ case.matrix.T))
    scores = _log_density(weights, means @ case.matrix.T, whiteners, truth.points)
    return error, float(np.mean(truth.log_densities - scores))


def _log_density(weights, means, whiteners, points):
    squares = np.sum((whiteners @ (points.T[None] - means[:, :, None])) ** 2, 1)
    heights = np.log(weights * whiteners[:, 0, 0] * whiteners[:, 1, 1] / (2 * np.pi))
    terms = heights[:, None] - squares / 2
    top = terms.max(0)
    return top + np.log(np.exp(np.maximum(terms - top[None], -50)).sum(0))


@functools.cache
def cases(d: int, each: int = 12, seed: int = 0, count: int = 1_000_000) -> list:
    """`each` pairs of a case and its posterior, for every sensor."""
    rng = np.random.default_rng([seed, d])
    drawn = [draw(d, sensor, rng) for sensor in range(len(SENSORS)) for _ in range(each)]
    return [(case, exact(case, count)) for case in drawn]
