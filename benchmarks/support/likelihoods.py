"""Drawn models with one state and a `Likelihood`, and their exact filter on a grid.

xₜ = μ + a (xₜ₋₁ − μ) + qₜ,   qₜ ~ N(0, Q),   x₀ from the stationary density
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as jax_stats
from scipy import special, stats

import gmjax as gm

SENSORS = {
    "counts": lambda x, size: stats.poisson(np.exp(x)),
    "volatility": lambda x, size: stats.norm(0, np.exp(x / 2)),
    "successes": lambda x, size: stats.binom(math.ceil(4 / size), special.expit(x)),
    "heavy tails": lambda x, size: stats.t(3, x, size),
    "square": lambda x, size: stats.norm(x**2 / 2, size),
}
"""The density of y, given the state and a number below 1 that grows with the sensor's noise."""


def _move(mean, decay, x, u):
    return mean + decay * (x - mean)


def _log_prob(kind, size, y, x, u):
    y, x = y[0], x[0]
    trials = jnp.ceil(4 / size)
    log_choices = -jnp.log(trials + 1) - jax.scipy.special.betaln(y + 1, trials - y + 1)
    branches = [
        lambda: jax_stats.poisson.logpmf(y, jnp.exp(x)),
        lambda: jax_stats.norm.logpdf(y, 0, jnp.exp(x / 2)),
        lambda: log_choices + y * x - trials * jax.nn.softplus(x),
        lambda: jax_stats.t.logpdf(y, 3, x, size),
        lambda: jax_stats.norm.logpdf(y, x**2 / 2, size),
    ]
    return jax.lax.switch(kind, branches)


class Exact(NamedTuple):
    log_likelihoods: np.ndarray
    means: np.ndarray
    stds: np.ndarray


def grid_filter(grid, prior, transition, log_likelihoods) -> Exact:
    """The filter on an even grid, from log p(yₜ | x) there. The others are SciPy distributions.

    `transition(x)` is the density of the next state. Tails are kept down to about 1e-300.
    """
    kernel = transition(grid).pdf(grid[:, None]) * (grid[1] - grid[0])
    weights = prior.pdf(grid) * (grid[1] - grid[0])
    rows = []
    for values in log_likelihoods:
        weights = kernel @ weights * np.exp(values - values.max())
        total = weights.sum()
        weights /= total
        mean = weights @ grid
        rows.append((np.log(total) + values.max(), mean, np.sqrt(weights @ (grid - mean) ** 2)))
    return Exact(*np.transpose(rows))


def drawn_problem(seed, num_steps=50):
    """The sensor's name, the model, its observations, and the exact filter's results.

    In every other problem, one observation comes from a state that is 1 to 4 too high.
    """
    rng = np.random.default_rng(seed)
    kind = seed // 2 % len(SENSORS)
    name = list(SENSORS)[kind]
    mean = rng.uniform(0, 2)
    decay = rng.uniform(0.5, 0.98)
    spread = rng.uniform(0.4, 1.2)
    size = np.exp(rng.uniform(np.log(0.1), 0))
    noise = spread * np.sqrt(1 - decay**2)
    states = [rng.normal(mean, spread)]
    for _ in range(num_steps):
        states.append(rng.normal(_move(mean, decay, states[-1], None), noise))
    states = np.array(states[1:])
    states[rng.integers(5, num_steps)] += seed % 2 * rng.uniform(1, 4)
    ys = SENSORS[name](states, size).rvs(random_state=rng).astype(float)

    grid = np.arange(-9, 11, 0.02)
    sensor = SENSORS[name](grid, size)
    log_prob = sensor.logpmf if hasattr(sensor.dist, "pmf") else sensor.logpdf
    exact = grid_filter(
        grid,
        stats.norm(mean, spread),
        lambda x: stats.norm(_move(mean, decay, x, None), noise),
        log_prob(ys[:, None]),
    )
    model = gm.StateSpaceModel(
        gm.gaussian(mean, spread**2),
        gm.Additive(jax.tree_util.Partial(_move, jnp.array(mean), jnp.array(decay)), noise**2),
        gm.Likelihood(jax.tree_util.Partial(_log_prob, jnp.array(kind), jnp.array(size))),
    )
    return name, model, ys, exact
