"""Scoring a filter on many simulated runs, for the benchmarks that print accuracy tables."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import gmjax as gm


class Scores(NamedTuple):
    """MSE and LPE for each run; NaN where it failed."""

    mse: np.ndarray
    lpe: np.ndarray

    @property
    def failed(self) -> int:
        return int(np.isnan(self.mse).sum())


@eqx.filter_jit
def _score_runs(filter, model, inputs, num_steps, keys):
    def one_run(key):
        states, observations = gm.simulate(model, num_steps, key=key, inputs=inputs)

        # Online, so that no history of 100,000 particles has to be kept.
        def step(state, now):
            x, y, u = now
            state = filter.predict(model, state, u, key=key, throw=False)
            state, _ = filter.update(model, state, y, u, key=key, throw=False)
            return state, jnp.stack([gm.mse(state.density, x), gm.lpe(state.density, x)])

        start = filter.init(model, key=key, throw=False)
        return jax.lax.scan(step, start, (states, observations, inputs))[1].mean(0)

    return jax.lax.map(one_run, keys)


def score(filter, model, inputs, num_steps: int, runs: int, seed: int) -> Scores:
    """Run i depends only on `seed` and i, so all filters see the same data."""
    keys = jax.vmap(lambda i: jax.random.fold_in(jax.random.key(seed), i))(jnp.arange(runs))
    return Scores(*np.asarray(_score_runs(filter, model, inputs, num_steps, keys), float).T)


def mean_and_error(values: np.ndarray) -> str:
    """The mean of the runs that did not fail, and its standard error."""
    values = values[~np.isnan(values)]
    if len(values) < 2 or np.isinf(values).any():
        return f"{values.mean():.3g}" if len(values) else "none"
    return f"{values.mean():.3g} ± {values.std(ddof=1) / np.sqrt(len(values)):.2g}"
