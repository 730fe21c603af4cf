"""A sensor that misses targets, and gives false detections."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._jax import checks
from .functions import (
    AbstractNoisyFunction,
    Additive,
    Likelihood,
    NonAdditive,
    as_setting,
    probability_at,
    setting_at,
)


class Cluttered(eqx.Module):
    """Scans of up to J detections, of which at most one is each target's.

    Observations have shape (T, J, m), with rows of NaN in unused places, or are a list of scans of
    any lengths. False detections are a Poisson process. For a filter, a scan's likelihood is
    relative to that of clutter alone: 1 − P + P Σⱼ p(yⱼ | x) / λ(yⱼ). So only a tracker's can tune
    `clutter_density`.

    Args:
        observation: How the target is seen: `Additive`, `NonAdditive` or `Likelihood`.
        detection_probability: P: a number, or a function of u; for a tracker, also of (x, u).
        clutter_density: λ, the expected false detections per unit volume: a number, or a function
            of (y, u). Where it is 0, a detection is certainly the target's.
        region: A (low, high) pair for each entry of y, between which clutter falls. Modes need it
            if their clutter differs, and many targets to be simulated or to learn λ. Without it,
            `simulate` lets a box follow one target, which holds half of `max_detections`.
        max_detections: For `simulate`: J. By default 32, or what a known `region` needs.
    """

    observation: AbstractNoisyFunction | Likelihood
    detection_probability: Any
    clutter_density: Any
    region: tuple[tuple[float, float], ...] | None = eqx.field(static=True)
    max_detections: int = eqx.field(static=True)
    parameter_kinds: ClassVar[dict[str, str]] = {
        "detection_probability": "share",
        "clutter_density": "positive",
    }

    def __init__(
        self,
        observation: AbstractNoisyFunction | Likelihood,
        detection_probability: Any,
        clutter_density: Any,
        *,
        region: Any = None,
        max_detections: int | None = None,
    ):
        self.observation = checks.instance(
            observation,
            Additive | NonAdditive | Likelihood,
            "observation",
            "gm.Additive, gm.NonAdditive or gm.Likelihood",
        )
        self.detection_probability = as_setting(
            detection_probability, "detection_probability", 0, 1
        )
        self.clutter_density = as_setting(clutter_density, "clutter_density", 0)
        self.region, needed = None, None
        if region is not None:
            bounds = np.atleast_2d(checks.numeric(region, "region"))
            checks.shape(bounds, ("m", 2), "region")
            if not np.all(np.isfinite(bounds).all(1) & (bounds[:, 0] < bounds[:, 1])):
                raise ValueError("Each pair of `region` must be finite, with the lower end first.")
            self.region = tuple(map(tuple, bounds.tolist()))
            if not callable(clutter_density) and not checks.is_traced(clutter_density):
                expected = float(clutter_density) * np.diff(bounds).prod()
                needed = math.ceil(expected + 4 * expected**0.5) + 1
        if max_detections is None:
            max_detections = 32 if needed is None else needed + 3
        self.max_detections = checks.count(max_detections, "max_detections")
        if needed is not None and self.max_detections < needed:
            raise ValueError(
                f"`max_detections` is {max_detections}, but the clutter in `region` needs {needed}."
            )

    def _detection_probability(self, u: PyTree, x: Array) -> Float[Array, ""]:
        """With one target, `x` gives only the dtype."""
        return probability_at(self.detection_probability, "detection_probability", x, u)

    def _densities(self, ys: Float[Array, "j m"], u: PyTree) -> Float[Array, " j"]:
        density = self.clutter_density
        return jax.vmap(lambda y: setting_at(density, "clutter_density", y.dtype, y, u))(ys)


def in_order(scans: Float[Array, "*t j m"]) -> Float[Array, "*t j m"]:
    """The detections sorted, so that not even rounding depends on the order that they came in."""
    xp = jnp if checks.is_traced(scans) else np
    order = xp.lexsort(xp.moveaxis(xp.asarray(scans), -1, 0))
    return xp.take_along_axis(xp.asarray(scans), order[..., None], -2)
