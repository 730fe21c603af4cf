"""A Rao-Blackwellised particle filter for inertial navigation, derived by hand.

After Schön, Gustafsson and Nordlund, "Marginalized particle filters for mixed linear/nonlinear
state-space models" (2005). Particles hold the position. Each has its own mean of the other states,
and all share one covariance of them.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

import gmjax as gm
from support.exact import Reference


def _stored(x):
    """Computed once. XLA would repeat it for each row of the state, which takes far longer."""
    always = jax.lax.optimization_barrier(jnp.ones((), bool))
    return jax.lax.cond(always, lambda x: x, jnp.zeros_like, x)


def _resampled(log_weights, points, offset):
    """Systematic resampling, in linear time."""
    count = len(log_weights)
    ends = jnp.floor(jnp.cumsum(jnp.exp(log_weights)) * count + offset).astype(jnp.int32)
    slots = jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"), dtype=jnp.int32)
    return jnp.full(count, -np.log(count)), jnp.stack(
        [x.at[slots].get(mode="clip") for x in points]
    )


def _normal_pairs(seed, count: int):
    """By SplitMix64 and in single precision, which is several times faster than JAX's own."""
    bits = seed + jnp.arange(count, dtype=jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    halves = jnp.stack([bits >> 41, (bits ^ (bits >> 31)) & (2**23 - 1)]).astype(jnp.int32)
    return _stored(
        2**0.5 * jax.lax.erf_inv((_stored(halves).astype(jnp.float32) + 0.5) / 2**22 - 1)
    )


@functools.partial(jax.jit, static_argnums=0)
def run(count: int, model, observations, key) -> Reference:
    """The position's means and variances. Its prior and noise must be independent of the rest's."""
    origin, prior = model.prior.means[0], model.prior.covariances[0]
    move, look = (lambda x, f=form.fn: f(x, None) for form in (model.dynamics, model.observation))
    flow, reads = jax.jacfwd(move)(origin)[:, 2:], jax.grad(look)(origin)[2:]
    q, r = model.dynamics.noise, model.observation.noise[0, 0]

    def step(carry, now):
        (log_weights, points, spread), (y, seed, offset) = carry, now
        log_weights, points = jax.lax.cond(
            jnp.exp(log_weights) @ jnp.exp(log_weights) > 2 / count,
            _resampled,
            lambda *same: same[:2],
            *(log_weights, points, offset),
        )
        # Drawing the position's step is a measurement of the other states.
        lower = jnp.linalg.cholesky(flow @ spread @ flow.T + q)
        noise = _normal_pairs(seed, count)
        pushes = lower[:, :1] * noise[:1] + lower[:, 1:2] * noise[1:]
        points = _stored(jax.vmap(move, 1, 1)(points) + pushes)
        spread = lower[2:, 2:] @ lower[2:, 2:].T
        cross, variance = spread @ reads, reads @ spread @ reads + r
        residuals = _stored(y[0] - jax.vmap(look, 1)(points))
        points = points + jnp.pad(cross / variance, (2, 0))[:, None] * residuals[None]
        log_weights = log_weights - (residuals**2 / variance + jnp.log(2 * np.pi * variance)) / 2
        evidence = jax.nn.logsumexp(log_weights)
        weights = jnp.exp(log_weights - evidence)
        mean = points[:2] @ weights
        row = mean, (points[:2] - mean[:, None]) ** 2 @ weights, evidence
        return (log_weights - evidence, points, spread - jnp.outer(cross, cross) / variance), row

    keys = jax.random.split(key)
    seeds = jax.random.bits(keys[0], (len(observations) + 1,), jnp.uint64)
    places = jnp.linalg.cholesky(prior[:2, :2]) @ _normal_pairs(seeds[0], count)
    points = origin[:, None] + jnp.pad(places, [(0, len(origin) - 2), (0, 0)])
    start = jnp.full(count, -np.log(count)), points, prior[2:, 2:]
    rows = observations, seeds[1:], jax.random.uniform(keys[1], (len(observations),))
    return Reference(*jax.lax.scan(step, start, rows)[1])


def reference(model, observations, inputs, key) -> Reference:
    return Reference(*map(np.asarray, run(1_000_000, model, observations, key)))


_DECAYS = np.array([0.99, 0.99, 0.9, 0.9, 0.99, 0.95, 0.8, 0.5])
_STDS = np.array([0.0005, 0.0005, 0.005, 0.005, 2, 1, 1, 1])


def _disturbed_move(inner, x, u):
    pushes = jnp.concatenate([x[9:11], x[7:9], jnp.zeros(3, x.dtype)])
    return jnp.concatenate([inner(x[:7], u) + pushes, _DECAYS * x[7:]])


def _disturbed_look(inner, x, u):
    return inner(x[:7], u) + jnp.sum(x[11:])


def with_more_states() -> gm.StateSpaceModel:
    """The inertial problem with eight errors that fade: in acceleration, velocity and height."""
    plain, partial = gm.problems.inertial_navigation(), jax.tree_util.Partial
    prior = block_diag(plain.prior.covariances[0], np.diag(_STDS**2))
    noise = block_diag(plain.dynamics.noise, np.diag(_STDS**2 * (1 - _DECAYS**2)))
    return gm.StateSpaceModel(
        gm.gaussian(np.pad(plain.prior.means[0], (0, 8)), prior),
        gm.Additive(partial(_disturbed_move, partial(plain.dynamics.fn)), noise),
        gm.Additive(partial(_disturbed_look, plain.observation.fn), plain.observation.noise),
    )
