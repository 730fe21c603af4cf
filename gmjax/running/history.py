"""What runs, smoothers and forecasts keep of each step's density."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.limits import Sizes, check_memory
from ..binding.modes import probabilities
from ..densities.components import Components
from ..densities.dirac_mixture import DiracMixture
from ..densities.either import to_density
from ..densities.gaussian_mixture import GaussianMixture


class History(eqx.Module):
    """Rows for T steps. What `save` did not ask for is None."""

    means: Float[Array, "t d"] | None
    covariances: Float[Array, "t d d"] | None
    densities: GaussianMixture | DiracMixture | None
    mode_probabilities: Float[Array, "t s"] | None = eqx.field(kw_only=True, default=None)
    _variances: Float[Array, "t d"] | None = eqx.field(kw_only=True, default=None, repr=False)
    _angles: tuple[int, ...] = eqx.field(kw_only=True, static=True, default=(), repr=False)

    @property
    def variances(self) -> Float[Array, "t d"] | None:
        if self.covariances is None:
            return self._variances
        return jnp.diagonal(self.covariances, axis1=-2, axis2=-1)


def summary(belief: Components, num_modes: int | None, save: str) -> dict[str, Any]:
    """One row of a `History`, by field."""
    row = dict.fromkeys(("means", "covariances", "densities"))
    if save == "last":
        return row
    if save == "variances":
        row["means"], row["_variances"] = belief.variances()
    else:
        row["means"], row["covariances"] = belief.moments()
    row["densities"] = to_density(belief) if save == "densities" else None
    return row | {"mode_probabilities": probabilities(belief.log_weights, num_modes)}


def check_save(save: Any, allowed: tuple[str, ...]) -> None:
    if save not in allowed:
        raise ValueError(f"`save` must be one of {allowed}; got {save!r}.")


def check_history(
    sizes: Sizes, save: str, steps: Any, d: int, itemsize: int, max_bytes: float | None
) -> None:
    """Refuse a run that cannot fit."""
    each = {"last": 0, "variances": d, "densities": sizes.density}.get(save, d * d)
    # Under `jax.export` the number of steps may be a symbol.
    if isinstance(steps, int):
        sizes = sizes.plus(f'The history of {steps:,} steps with save="{save}"', steps * each)
    check_memory(sizes.arrays, itemsize, max_bytes)
