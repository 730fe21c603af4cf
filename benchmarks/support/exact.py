"""Reference posteriors for whole runs, and how far a filter's is from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import gmjax as gm


class Reference(NamedTuple):
    means: np.ndarray
    variances: np.ndarray
    log_likelihoods: np.ndarray

    def excess_error(self, means, scored: int) -> float:
        """The squared error of the first `scored` means, over the reference's own variance."""
        squares = (np.asarray(means)[:, :scored] - self.means[:, :scored]) ** 2
        return float(squares.sum() / self.variances[:, :scored].sum())


def by_particles(model, observations, inputs, key) -> Reference:
    result = gm.run_filter(gm.BootstrapFilter(1_000_000), model, observations, inputs, key)
    variances = np.diagonal(result.covariances, 0, 1, 2)
    return Reference(np.asarray(result.means), variances, np.asarray(result.log_likelihoods))


def _weigh(mass, points, predicted, y, variance):
    """The posterior mass, and its row of a `Reference`. `points` has the coordinates first."""
    mass = mass * norm.pdf(y[0], predicted, jnp.sqrt(variance))
    evidence = mass.sum()
    mass = mass / evidence
    mean = jnp.stack([jnp.sum(mass * x) for x in points])
    spread = jnp.stack([jnp.sum(mass * (x - m) ** 2) for x, m in zip(points, mean, strict=True)])
    return mass, (mean, spread, jnp.log(evidence))


@jax.jit
def _on_a_line(model, observations, inputs, axis):
    def values(form, u):
        return jax.vmap(lambda x: jnp.squeeze(form.fn(x, u)))(axis[:, None])

    def step(mass, now):
        y, u = now
        spread = jnp.sqrt(model.dynamics.noise[0, 0])
        moves = norm.pdf(axis[:, None], values(model.dynamics, u)[None], spread)
        mass = moves @ mass * (axis[1] - axis[0])
        return _weigh(mass, [axis], values(model.observation, u), y, model.observation.noise[0, 0])

    start = model.prior.prob(axis[:, None])
    return jax.lax.scan(step, start / start.sum(), (observations, inputs))[1]


def smoothed_on_a_line(model, observations, inputs, reach=45.0, size=1500) -> Reference:
    """The forward-backward algorithm, for the models of `on_a_line`."""
    axis, masses, scores = np.linspace(-reach, reach, size), [], []

    def kernel(form, u, at):
        values = np.ravel(jax.vmap(lambda x: form.fn(x, u))(axis[:, None]))
        return np.asarray(norm.pdf(at[:, None], values[None], jnp.sqrt(form.noise[0, 0])))

    mass = np.asarray(model.prior.prob(axis[:, None]))
    for y, u in zip(np.asarray(observations), inputs, strict=True):
        predicted = kernel(model.dynamics, u, axis) @ (mass / mass.sum()) * (axis[1] - axis[0])
        mass = predicted * kernel(model.observation, u, y)[0]
        masses, scores = [*masses, (predicted, mass / mass.sum())], [*scores, np.log(mass.sum())]
    rows = [masses[-1][1]]
    for t in range(len(masses) - 1, 0, -1):
        ratio = rows[0] / np.maximum(masses[t][0], 1e-300)
        mass = masses[t - 1][1] * (ratio @ kernel(model.dynamics, inputs[t], axis))
        rows.insert(0, mass / mass.sum())
    means = np.array(rows) @ axis
    return Reference(
        means[:, None], (np.array(rows) @ axis**2 - means**2)[:, None], np.array(scores)
    )


def on_a_line(model, observations, inputs, key=None, reach=45.0, size=1500) -> Reference:
    """For one state and one sensor, both with additive Gaussian noise."""
    axis = jnp.linspace(-reach, reach, size)
    return Reference(*map(np.asarray, _on_a_line(model, observations, inputs, axis)))


@jax.jit
def _over_terrain(model, observations):
    # The grid travels with the aircraft, so that a prediction only blurs it.
    offsets = 0.1 * jnp.arange(-650, 651)
    taps = norm.pdf(offsets[645:656], 0, jnp.sqrt(model.dynamics.noise[0, 0]))
    taps = taps / taps.sum()
    grid = jnp.stack(jnp.meshgrid(offsets, offsets, indexing="ij"))

    def blur(mass):
        padded = jnp.pad(mass, [(5, 5), (0, 0)])
        return sum(tap * padded[i : i + len(mass)] for i, tap in enumerate(taps)).T

    def step(carry, y):
        mass, centre = carry[0], model.dynamics.fn(carry[1], None)
        points = centre[:, None, None] + grid
        heights = jax.vmap(jax.vmap(lambda x: model.observation.fn(x, None), 1), 1)(points)
        mass, row = _weigh(blur(blur(mass)), points, heights, y, model.observation.noise[0, 0])
        return (mass, centre), row

    start = jnp.prod(norm.pdf(grid, 0, jnp.sqrt(model.prior.covariances[0, 0, 0])), 0)
    return jax.lax.scan(step, (start / start.sum(), model.prior.means[0]), observations)[1]


def over_terrain(model, observations, inputs=None, key=None) -> Reference:
    """For `problems.terrain_navigation`, on a grid whose spacing is the process noise's."""
    return Reference(*map(np.asarray, _over_terrain(model, observations)))


# The sensor, the prior's variance, the noise's, and the observation.
SENSORS = {
    "x³": (lambda x, u: x**3, 1, 0.1, 3.0),
    "sin x": (lambda x, u: jnp.sin(x), 4, 0.01, 0.5),
    "relu(x − 1)": (lambda x, u: jnp.maximum(x - 1, 0), 4, 0.01, 1.0),
}


def _stay(x, u):
    return x


def sensor_model(fn, p, r, dtype=float) -> gm.StateSpaceModel:
    """A state from N(0, p) that does not move, seen through `fn` with noise of variance r."""
    p, q, r = (jnp.full((1, 1), x, dtype) for x in (p, 0, r))
    return gm.StateSpaceModel(gm.gaussian(q[0], p), gm.Additive(_stay, q), gm.Additive(fn, r))


def one_update(fn, p, r, y, u=None) -> tuple[float, float, float]:
    """The mean, standard deviation and log evidence after one observation of `sensor_model`."""
    x = np.linspace(-7, 7, 400_001) * p**0.5
    exponent = -(x**2) / (2 * p) - (y - np.asarray(fn(x, u))) ** 2 / (2 * r)
    mass = np.nan_to_num(np.exp(exponent)) * (x[1] - x[0]) / (2 * np.pi * (p * r) ** 0.5)
    mean = mass @ x / mass.sum()
    return mean, np.sqrt(mass @ (x - mean) ** 2 / mass.sum()), np.log(mass.sum())
