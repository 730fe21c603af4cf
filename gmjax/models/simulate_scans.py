"""Drawing a scan of a cluttered sensor.

Drawing many targets and their scans.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._jax import checks, loops, random
from .._jax.jit import jit_on_mesh
from .._jax.random import Seed, derive
from .._jax.warnings import AccuracyWarning, warn_when
from .._numerics.angles import angle_mask, wrap
from .._numerics.weights import normalize_or_uniform
from ..densities.components import concatenate_mixtures
from .binding import dynamics_at, observation_at
from .bound_function import BoundFunction
from .clutter import Cluttered
from .measurement import expected_clutter
from .multi_target import FactoredTargetModel, MultiTargetModel

_CANDIDATES = 4096
"""Clutter whose density varies is drawn from among this many uniform points."""


def noise_widths(sensor: BoundFunction, state: Float[Array, " d"]) -> Float[Array, " m"]:
    """About the standard deviation of each output at a state; 1 if it has none."""
    mean, variances = sensor.stored_noise.variances()
    moves = sensor.apply(state[:, None], mean[:, None] + jnp.diag(jnp.sqrt(variances)))
    scales = jnp.linalg.norm(
        wrap(moves - sensor.apply(state, mean)[:, None], sensor.angles), axis=1
    )
    return jnp.where(scales > 0, scales, 1)


def _box(form: Cluttered, sensor: BoundFunction, state: Float[Array, " d"]) -> tuple[Array, Array]:
    """The middle and the sides of the box in which clutter falls."""
    middle = sensor.apply(state, sensor.stored_noise.variances()[0])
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
    form: Cluttered, sensor: BoundFunction, state: Float[Array, " d"], seed: random.Seed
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
        points = points[random.categorical(densities / jnp.sum(densities), uniform(2, size))]
    # The arrivals of a unit Poisson process, up to the expected count.
    return points, jnp.cumsum(-jnp.log(uniform(3, size))) < jnp.mean(densities) * jnp.prod(sides)


def shuffled(
    points: Float[Array, "j m"], is_used: Bool[Array, " j"], seed: random.Seed
) -> Float[Array, "j m"]:
    """The detections in random order, then rows of NaN."""
    order = jnp.argsort(jnp.where(is_used, random.uniform(seed, is_used.shape, points.dtype), 2))
    return jnp.where(is_used[:, None], points, jnp.nan)[order]


def draw_scan(
    form: Cluttered, sensor: BoundFunction, state: Float[Array, " d"], seed: random.Seed
) -> Float[Array, "j m"]:
    """Of one target."""
    points, is_used = draw_clutter(form, sensor, state, seed)
    draw = random.uniform(random.derive(seed, 4), (1,), state.dtype)[0]
    is_seen = draw < form._detection_probability(sensor.u, state)
    target = sensor.draw(state[:, None], random.derive(seed, 5))[:, 0]
    points = points.at[-1].set(jnp.where(is_seen, target, points[-1]))
    return shuffled(points, is_used.at[-1].set(is_seen | is_used[-1]), random.derive(seed, 6))


_TOO_FEW = (
    "The scene needed more places than `max_targets`, or than the `max_detections` of its "
    "Cluttered, so some targets or false detections were left out. Raise them."
)


def num_target_slots(model: MultiTargetModel, num_steps: int, max_targets: Any) -> int:
    """How many targets there is room for. It also refuses a model that cannot be drawn from."""
    form = model.observation
    is_known = not callable(form.clutter_density) and not checks.is_traced(form.clutter_density)
    if form.region is None and not (is_known and np.asarray(form.clutter_density) == 0):
        raise ValueError("To simulate many targets in clutter, give the Cluttered its `region`.")
    if max_targets is not None:
        return checks.count(max_targets, "max_targets")
    settings = list(model._settings.values())
    if any(map(callable, settings)) or checks.is_traced(settings):
        return 32
    survival, rate, *first = (float(np.asarray(x)) for x in settings)
    # A place stays empty for a step after its target has gone.
    alive = sum(first) + rate * min(num_steps, 1 + 1 / max(1 - survival, 1e-12))
    return math.ceil(alive + 5 * alive**0.5) + 4


@jit_on_mesh
def draw_targets(
    model: MultiTargetModel, num_steps: int, size: int, seed: Seed, inputs: PyTree
) -> tuple[Float[Array, "t size d"], Float[Array, "t j m"], Bool[Array, ""], Bool[Array, ""]]:
    """The states, the scans, whether they lacked room, and whether the model was valid."""
    scene = FactoredTargetModel.of(model, dtype := model.birth.density.means.dtype)

    def step(carry: tuple, now: tuple) -> tuple:
        (states, is_alive), (time, u) = carry, now
        seeds = [derive(derive(seed, time), stream) for stream in range(8)]
        survival = scene.survival(u).at(states)
        survives = is_alive & (random.uniform(seeds[0], (size,), dtype) < survival)
        motion = dynamics_at(scene.single, u, dtype)

        arrivals, valid = scene.birth_intensities(u, time == 0)
        log_weights, log_rate = normalize_or_uniform(
            (births := concatenate_mixtures(*arrivals)).log_weights
        )
        # The arrivals of a unit Poisson process, up to the rate.
        times = jnp.cumsum(-jnp.log(random.uniform(seeds[1], (size + 1,), dtype)))
        count = jnp.sum(times < jnp.exp(log_rate))
        is_born = ~is_alive & (jnp.cumsum(~is_alive) <= count)
        fresh = births.replace(log_weights=log_weights).draw(size, seeds[2])
        states = jnp.where(survives[None], motion.draw(states, seeds[3]), fresh)
        is_alive, lacks = survives | is_born, count > jnp.sum(~is_alive)

        sensor, form = observation_at(scene.single, u, dtype), scene.clutter
        detection = scene.detection(u).at(states)
        is_seen = is_alive & (random.uniform(seeds[4], (size,), dtype) < detection)
        points = sensor.draw(states, seeds[5]).T
        if form.region is not None:
            false, is_false = draw_clutter(form, sensor, states[:, 0], seeds[6])
            points, is_seen = jnp.vstack([points, false]), jnp.concatenate([is_seen, is_false])
            expected = expected_clutter(form, u, points)
            lacks |= expected + 3 * jnp.sqrt(expected) > len(false)
        valid &= motion.valid & sensor.valid & jnp.all(checks.is_probability(survival))
        valid &= jnp.all(checks.is_probability(detection)) & jnp.all(
            jnp.isfinite(states) | ~is_alive[None]
        )
        shown = jnp.where(is_alive[:, None], states.T, jnp.nan)
        return (states, is_alive), (shown, shuffled(points, is_seen, seeds[7]), lacks, valid)

    start = scene.birth.components.draw(size, derive(seed, 2**31)), jnp.zeros(size, bool)
    states, scans, lacks, valid = loops.scan(step, start, (jnp.arange(num_steps), inputs))[1]
    return states, scans, jnp.any(lacks), jnp.all(valid)


def simulate_targets(
    model: MultiTargetModel, num_steps: int, size: int, seed: Seed, inputs: PyTree
) -> tuple[Float[Array, "t size d"], Float[Array, "t j m"]]:
    states, scans, lacks, valid = draw_targets(model, num_steps, size, seed, inputs)
    if not checks.is_traced(valid) and not valid:
        raise ValueError(
            "`model` gave a probability outside [0, 1], a negative rate, a noise that is no "
            "density, or a state that is not finite. Check its functions and the `inputs`."
        )
    # NaN would pass for an empty scene, but a tracker refuses an infinite detection.
    found = states, jnp.where(valid, scans, jnp.inf)
    return warn_when(found, lacks, _TOO_FEW, AccuracyWarning, True)
