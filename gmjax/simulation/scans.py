"""Drawing a scan of a cluttered sensor."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._checks import checks
from .._linalg.angles import angle_mask, wrap
from .._xla import random
from ..binding.step_function import StepFunction
from ..models.clutter import Cluttered

_CANDIDATES = 4096
"""Clutter whose density varies is drawn from among this many uniform points."""


def noise_widths(sensor: StepFunction, state: Float[Array, " d"]) -> Float[Array, " m"]:
    """About the standard deviation of each output at a state; 1 if it has none."""
    mean, variances = sensor.source.variances()
    moves = sensor.apply(state[:, None], mean[:, None] + jnp.diag(jnp.sqrt(variances)))
    scales = jnp.linalg.norm(
        wrap(moves - sensor.apply(state, mean)[:, None], sensor.angles), axis=1
    )
    return jnp.where(scales > 0, scales, 1)


def _box(form: Cluttered, sensor: StepFunction, state: Float[Array, " d"]) -> tuple[Array, Array]:
    """The middle and the sides of the box in which clutter falls."""
    middle = sensor.apply(state, sensor.source.variances()[0])
    if form.region is not None:
        bounds = np.array(form.region, state.dtype)
        checks.shape(bounds, (len(middle), 2), "region", " to match the observation")
        return jnp.asarray(bounds.mean(1)), jnp.asarray(bounds[:, 1] - bounds[:, 0])
    scales = noise_widths(sensor, state)
    density = form._densities(wrap(middle, sensor.angles)[None], sensor.u)[0]
    volume = (form.max_detections - 1) / 2 / jnp.where(density > 0, density, 1)
    sides = scales * (volume / jnp.prod(scales)) ** (1 / len(scales))
    return middle, jnp.where(angle_mask(sensor.angles, sides), jnp.minimum(sides, math.tau), sides)


def draw_clutter(
    form: Cluttered, sensor: StepFunction, state: Float[Array, " d"], seed: random.Seed
) -> tuple[Float[Array, "j m"], Bool[Array, " j"]]:
    """Points, of which some first ones are used. Clutter that does not fit is left out."""
    size, dtype = form.max_detections, state.dtype
    middle, sides = lax.stop_gradient(_box(form, sensor, state))

    def uniform(stream: int, *shape: int) -> Array:
        return random.uniform(random.derive(seed, stream), shape, dtype)

    varies = callable(form.clutter_density)
    places = uniform(1, len(middle), _CANDIDATES if varies else size) - 0.5
    points = wrap(middle[:, None] + sides[:, None] * places, sensor.angles).T
    densities = form._densities(points, sensor.u)
    if varies:
        points = points[random.choose(densities / jnp.sum(densities), uniform(2, size))]
    # The arrivals of a unit Poisson process, up to the expected count.
    return points, jnp.cumsum(-jnp.log(uniform(3, size))) < jnp.mean(densities) * jnp.prod(sides)


def shuffled(
    points: Float[Array, "j m"], is_used: Bool[Array, " j"], seed: random.Seed
) -> Float[Array, "j m"]:
    """The detections in random order, then rows of NaN."""
    order = jnp.argsort(jnp.where(is_used, random.uniform(seed, is_used.shape, points.dtype), 2))
    return jnp.where(is_used[:, None], points, jnp.nan)[order]


def draw_scan(
    form: Cluttered, sensor: StepFunction, state: Float[Array, " d"], seed: random.Seed
) -> Float[Array, "j m"]:
    """Of one target."""
    points, is_used = draw_clutter(form, sensor, state, seed)
    draw = random.uniform(random.derive(seed, 4), (1,), state.dtype)[0]
    is_seen = draw < form._chance(sensor.u, state)
    target = sensor.draw(state[:, None], random.derive(seed, 5))[:, 0]
    points = points.at[-1].set(jnp.where(is_seen, target, points[-1]))
    return shuffled(points, is_used.at[-1].set(is_seen | is_used[-1]), random.derive(seed, 6))
