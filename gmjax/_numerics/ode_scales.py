"""Heuristics for the scales of an ODE over one step, which set its solver's tolerances and steps.

    dx/dτ = f(x),   τ from 0 to 1

A time-varying f reads the time from a clock: a coordinate whose rate does not depend on x.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import loops
from .._jax.fusion import long_total, max_ignoring_nan
from .._jax.jaxprs import linearize

_NUM_POWERS = 6
"""How many times a magnitude is passed through the Jacobian, as from a jerk to a position."""

_NUM_TIMES = 128
"""At how many times f is sampled in the search for a pulse."""


class Scales(NamedTuple):
    """Rough magnitudes over one step.

    Attributes:
        sizes: Of each coordinate, or of what it is computed from. They set its rounding error.
        units: The standard deviation that the noise adds to each coordinate; without any noise, a
            small fraction of its size.
        stiffness: The fastest rate of f, or 1 if that is less.
        is_clock: Whether a coordinate's rate does not depend on x, at the first point.
        time_scale: The time in which f changes as the clocks advance, or 1 if that is less.
    """

    sizes: Float[Array, " d"]
    units: Float[Array, " d"]
    stiffness: Float[Array, ""]
    is_clock: Bool[Array, " d"]
    time_scale: Float[Array, ""]


class _Forcing(NamedTuple):
    """How f varies with the time.

    Attributes:
        rate: A typical f: the mean of |f|, with the sign of the mean of f.
        next_rate: |f| just after the step, which a solver's last stages may see.
        time_scale: As in `Scales`.
    """

    rate: Float[Array, " d"]
    next_rate: Float[Array, " d"]
    time_scale: Float[Array, ""]


def _finite(x: Array) -> Array:
    return lax.stop_gradient(jnp.where(jnp.isfinite(x), x, 0))


def estimate_scales(
    f: Callable[[Array], Array],
    points: Float[Array, "d n"],
    noise_deviations: Float[Array, " d"],
    is_affine: bool,
) -> Scales:
    """Estimate how large each coordinate and its noise get in a step, and how fast f changes.

    With J for the Jacobian of f at the first point, three vectors v are multiplied by J again and
    again: the standard deviations of the noise under a zero f, the size of the points, and f. As in
    power iteration, the growth of Jᵏ v gives the stiffness ρ. What v passes on to each coordinate
    is then maxₖ |Jᵏ v| / ρᵏ.
    """
    first = lax.stop_gradient(points[:, :1])
    rate, jvp = linearize(f, first)
    rate = _finite(rate[:, 0])
    # Equal entries would cancel in an f that takes their difference.
    uneven = jnp.asarray(1 + np.sin(np.arange(len(points)) ** 2 + 1.0) / 3, points.dtype)[:, None]
    is_clock = jvp(uneven)[:, 0] == 0
    forcing = _Forcing(rate, jnp.zeros_like(rate), jnp.ones((), points.dtype))
    if not is_affine:
        clock_rates = jnp.where(is_clock, rate, 0)
        forcing = loops.cond_for_batch(
            jnp.all(clock_rates == 0),
            lambda: forcing,
            lambda: _sample_in_time(f, first, clock_rates),
        )

    def multiply(vectors: Array, _: None) -> tuple[Array, Array]:
        return _finite(jax.vmap(jvp, 1, 1)(vectors[..., None])[..., 0]), jnp.abs(vectors)

    point_sizes = jnp.max(jnp.abs(_finite(points)), 1)
    vectors = _finite(jnp.stack([noise_deviations, point_sizes, forcing.rate], 1))
    _, iterates = loops.scan(multiply, vectors * uneven, length=_NUM_POWERS + 1)

    k = jnp.arange(_NUM_POWERS + 1, dtype=points.dtype)[:, None, None]
    early = jnp.where(iterates[:-2] > 0, iterates[:-2], jnp.nan)
    growth = jnp.nanmin((iterates[-1:] / early) ** (1 / (_NUM_POWERS - k[:-2])), 0)
    stiffness = jnp.maximum(jnp.max(_finite(growth)), 1)
    from_noise, from_points, from_rate = jnp.max(iterates / stiffness**k, 0).T
    sizes = jnp.maximum(from_points, from_rate / jnp.sqrt(stiffness))
    units = jnp.where(from_noise > 0, from_noise / jnp.sqrt(stiffness), 1e-4 * sizes)
    units = jnp.where(units > 0, units, 1e-4 * forcing.next_rate)
    return Scales(sizes, jnp.where(units > 0, units, 1), stiffness, is_clock, forcing.time_scale)


def _sample_in_time(
    f: Callable[[Array], Array], point: Float[Array, "d 1"], clock_rates: Float[Array, " d"]
) -> _Forcing:
    """Return how f varies as the clocks alone advance from `point`.

    From samples at intervals of h and their fourth differences Δ⁴f, the time scale is the least of

        h (max |fᵢ| / max |Δ⁴fᵢ|)^¼

    over the coordinates i. That is about 1 / ω for sin ωτ, and about h for a jump.
    """
    times = np.append((np.arange(_NUM_TIMES) + 0.5) / _NUM_TIMES, [1.0001, 1.001, 1.01, 1.1])
    values = _finite(f(point + clock_rates[:, None] * jnp.asarray(times, point.dtype)[None])).T
    samples = values[:_NUM_TIMES]
    largest = max_ignoring_nan(jnp.abs(samples))
    differences = max_ignoring_nan(jnp.abs(jnp.diff(samples, 4, axis=0)))
    roughness = jnp.max(differences / jnp.where(largest > 0, largest, 1))
    mean_size = long_total(jnp.abs(samples)) / _NUM_TIMES
    return _Forcing(
        rate=jnp.where(long_total(samples) < 0, -mean_size, mean_size),
        next_rate=max_ignoring_nan(jnp.abs(values[_NUM_TIMES:])),
        time_scale=1 / jnp.maximum(_NUM_TIMES * roughness**0.25, 1),
    )
