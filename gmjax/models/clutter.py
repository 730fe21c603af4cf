"""A sensor with missed detections and clutter (false alarms)."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax import checks
from .._jax.jit import FastModule
from .functions import (
    AbstractNoisyFunction,
    Additive,
    Likelihood,
    NonAdditive,
    as_setting,
    probability_at,
    setting_at,
    takes_state,
)


class Cluttered(FastModule):
    """A sensor that gives scans of up to J detections, of which at most one is each target's.

    It detects a target with the probability P. The other detections are clutter (false alarms): a
    Poisson process with the intensity λ(y). For one target, the likelihood of a scan is

        p(y₁ … yₖ | x) = exp(−∫ λ) Πⱼ λ(yⱼ) · (1 − P + P Σⱼ p(yⱼ | x) / λ(yⱼ))

    as in probabilistic data association (Bar-Shalom, Daum and Huang, "The probabilistic data
    association filter"). A filter reports only the last factor, which is the likelihood relative to
    that of clutter alone. So only a tracker's likelihood can tune `clutter_density`.

    Observations have shape (T, J, m), with NaN in unused rows, or are a list of scans of any
    lengths. For a named sensor, None in that list is a step without a scan.

    Args:
        observation: The target's measurement model p(y | x): `Additive`, `NonAdditive` or
            `Likelihood`.
        detection_probability: P: a number, or a function of u; for a tracker, also of (x, u).
        clutter_density: λ, the expected false detections per unit volume: a number, or a function
            of (y, u). Where it is 0, a detection is certainly the target's.
        region: A (low, high) pair for each entry of y, between which clutter falls. Modes need it
            if their clutter differs, and many targets to be simulated or to learn λ. Without it,
            `simulate` lets a box follow one target, which holds half of `max_detections`.
        max_detections: For `simulate` and an `OnlineFilter`: J. By default 32, or what a known
            `region` needs.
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
        if callable(detection_probability) and takes_state(detection_probability):
            checks.function(detection_probability, "detection_probability", "x, u")
        if callable(clutter_density):
            checks.function(clutter_density, "clutter_density", "y, u")
        self.detection_probability = as_setting(
            detection_probability, "detection_probability", 0, 1
        )
        self.clutter_density = as_setting(clutter_density, "clutter_density", 0)
        self.region = None
        needed = None
        if region is not None:
            bounds = _as_bounds(region)
            self.region = tuple(map(tuple, bounds.tolist()))
            if not callable(clutter_density) and not checks.is_traced(clutter_density):
                # The Poisson count's mean and four standard deviations, and the target.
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
        """Return P. With one target, `x` gives only the dtype."""
        return probability_at(self.detection_probability, "detection_probability", x, u)

    def _densities(self, ys: Float[Array, "j m"], u: PyTree) -> Float[Array, " j"]:
        """Return the clutter intensity λ(yⱼ) at each detection."""
        density = self.clutter_density
        return jax.vmap(lambda y: setting_at(density, "clutter_density", y.dtype, y, u))(ys)


def _as_bounds(region: Any) -> Float[np.ndarray, "m 2"]:
    bounds = np.atleast_2d(checks.numeric(region, "region"))
    checks.shape(bounds, ("m", 2), "region")
    if not np.all(np.isfinite(bounds).all(1) & (bounds[:, 0] < bounds[:, 1])):
        raise ValueError("Each pair of `region` must be finite, with the lower end first.")
    return bounds


def detection_order(scans: Float[Array, "*t j m"]) -> Int[Array, "*t j"]:
    """Return the order that sorts each scan's detections. Rows of NaN come last."""
    xp = jnp if checks.is_traced(scans) else np
    return xp.lexsort(xp.moveaxis(xp.asarray(scans), -1, 0))


def sort_detections(scans: Float[Array, "*t j m"]) -> Float[Array, "*t j m"]:
    """Sort each scan's detections, so that not even rounding depends on the order they came in."""
    xp = jnp if checks.is_traced(scans) else np
    return xp.take_along_axis(xp.asarray(scans), detection_order(scans)[..., None], -2)


def flag_scans(scans: Any, were_made: Any) -> Any:
    """Append a row that is 0 if a named sensor made the scan, and NaN if it made none.

    So as for any other named sensor, it is silent where all is NaN.
    """
    xp = jnp if checks.is_traced((scans, were_made)) else np
    flags = xp.where(xp.asarray(were_made)[..., None, None], 0, np.nan).astype(scans.dtype)
    flags = xp.broadcast_to(flags, (*scans.shape[:-2], 1, scans.shape[-1]))
    return xp.concatenate([scans, flags], -2)


def unflag_scans(flagged: Any) -> tuple[Float[Array, "*t j m"], Bool[Array, "*t"]]:
    """The inverse of `flag_scans`."""
    flags = flagged[..., -1, 0]
    return flagged[..., :-1, :], flags == flags
