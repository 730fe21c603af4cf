"""Telling studies apart by what their functions compute, which no setting shows."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..binding.bind import dynamics_at, observation_at
from ..binding.step import AbstractStep
from ..densities.separable import Separable
from ..models.clutter import Cluttered
from ..models.forms import Likelihood, at_each_point, chance_at
from ..models.state_space import AbstractModel
from ..models.switching import SwitchingModel
from ..running.interface import AbstractFilter
from ..simulation.simulate import simulate
from ..splitting.rho import FunctionRho


class Probes(eqx.Module):
    """Two kinds, whose arrays docs/studies.md lists. The oldest files hold only the first.

    For many targets, the models are of one, and `settings` are what those lack.
    """

    filters: Sequence[AbstractFilter]
    model: AbstractModel
    truth: AbstractModel
    inputs: PyTree
    num_steps: int = eqx.field(static=True)
    settings: Sequence[dict[str, Any]] = ()

    def _short_run(self) -> np.ndarray:
        # Chaotic models would magnify rounding, so only a few steps are compared.
        rows = np.linspace(0, self.num_steps - 1, 5).astype(int)
        inputs = jax.tree.map(lambda x: x[rows], self.inputs)
        models = [m for m in (self.truth, self.model) if not m._has_likelihood]
        runs = [simulate(m, len(rows), key=jax.random.key(0), inputs=inputs) for m in models]
        return np.hstack([np.reshape(x, (len(rows), -1)) for x in jax.tree.leaves(runs)])

    def take(self) -> dict[str, np.ndarray]:
        """The short run; and each function's values along a whole run, at up to 256 steps."""
        run = simulate(self.truth, self.num_steps, key=jax.random.key(0), inputs=self.inputs)
        rows = np.linspace(0, self.num_steps - 1, min(self.num_steps, 256)).astype(np.int32)
        states, observations = (np.asarray(x)[rows] for x in run)
        return {
            "probe": self._short_run(),
            "probe_rows": rows,
            "probe_states": states,
            "probe_observations": observations,
            "probe_values": np.asarray(_values(self, rows, states, observations)),
        }

    def agree(self, own: dict[str, np.ndarray], stored: dict[str, np.ndarray]) -> bool:
        """`own` is what `take` gave. The values are taken anew, at the stored points."""
        if not _are_close(own["probe"], stored["probe"], 1e-3):
            return False
        if "probe_values" not in stored:
            return True
        points = (stored[f"probe_{name}"] for name in ("rows", "states", "observations"))
        return _are_close(np.asarray(_values(self, *points)), stored["probe_values"], 1e-4)


def _are_close(found: np.ndarray, stored: np.ndarray, share: float) -> bool:
    """Each column is judged by its own rounding error, and by its own change from row to row."""
    finite = np.isfinite(stored)
    if found.shape != stored.shape or not np.array_equal(found[~finite], stored[~finite], True):
        return False
    found, stored = np.where(finite, found, 0), np.where(finite, stored, 0)
    changes = np.median(np.abs(stored - np.roll(stored, 1, 0)), 0)
    rounding = 1e-9 if stored.dtype == np.float64 else 16 * np.finfo(stored.dtype).eps
    return bool(
        np.all(np.abs(found - stored) <= rounding * np.abs(stored).max(0) + share * changes)
    )


def _responses(fn: AbstractStep, x: Float[Array, " d"]) -> list[Array]:
    terms: tuple = ()
    if isinstance(source := fn.source, Separable):
        fn, terms = dataclasses.replace(fn, source=source.matched()), source.terms
    mean, covariance = fn.noise.moments()
    typical = mean + jnp.sqrt(jnp.diagonal(covariance)) * jnp.cos(
        jnp.arange(len(mean), dtype=x.dtype)
    )
    return [
        fn.apply(x, mean),
        fn.apply(x, typical),
        covariance,
        fn.noise.log_weights,
        fn.noise.means,
        *terms,
    ]


@eqx.filter_jit
def _values(probes: Probes, rows: Any, states: Any, observations: Any) -> Float[Array, "rows k"]:
    nodes = jax.tree.leaves(probes.filters, is_leaf=lambda node: isinstance(node, FunctionRho))
    rhos = [node for node in nodes if isinstance(node, FunctionRho)]

    def at(row: Array, x: Array, y: Array) -> Array:
        u, values = jax.tree.map(lambda column: column[row], probes.inputs), []
        scan, y = jnp.atleast_2d(y), jnp.atleast_2d(y)[0]
        for whole in (probes.truth, probes.model):
            if isinstance(whole, SwitchingModel):
                values.append(jnp.exp(whole._log_transition(u, x.dtype)[0]))
        for model in (*probes.truth._modes, *probes.model._modes):
            values += _responses(dynamics_at(model, u, x.dtype), x)
            if isinstance(clutter := model.observation, Cluttered):
                values += [clutter._chance(u, x), clutter._densities(scan, u)]
            if isinstance(form := model._sensor, Likelihood):
                # Wider and wider misses too, since likelihoods may differ only in their tails.
                for scale in (0, 0.3, 3, 30):
                    moved = y + scale * jnp.cos(row.astype(x.dtype))
                    fn = lambda x, form=form, y=moved: form.log_prob(y, x, u)  # noqa: E731
                    values.append(at_each_point(fn, x[:, None], "The `log_prob` of `observation`"))
            else:
                values += _responses(observation_at(model, u, x.dtype), x)
        for settings in probes.settings:
            values += [chance_at(setting, name, x, u) for name, setting in settings.items()]
        spread = probes.model.prior.covariances[0] + 1e-2 * jnp.eye(len(x), dtype=x.dtype)
        for scale in (1e-4, 1e-2, 1, 100):
            values += [rho.fn(u, x, scale * spread) for rho in rhos]
        return jnp.concatenate([jnp.ravel(jnp.asarray(value, x.dtype)) for value in values])

    return jax.vmap(at)(rows, states, observations)
