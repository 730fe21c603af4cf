"""Drawing scans in clutter: of one target, or of many that appear and vanish.

Stored studies depend on which random stream each draw takes, so the streams must not change.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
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
from .sensors import Sensor, like_observation, map_sensors

_NUM_CANDIDATES = 4096
"""Clutter whose intensity varies is resampled from this many uniform points."""

_OVERFLOW_WARNING = (
    "The scene needed more slots than `max_targets`, or than the `max_detections` of its "
    "Cluttered, so some targets or false detections were left out. Raise them."
)


def draw_scan(
    cluttered: Cluttered, sensor: BoundFunction, state: Float[Array, " d"], seed: Seed
) -> Float[Array, "j m"]:
    """Return a scan of one target: the clutter, and the target's measurement if it is detected."""
    points, is_used = _draw_clutter(cluttered, sensor, state, seed)
    uniform = random.uniform(derive(seed, 4), (1,), state.dtype)[0]
    is_detected = uniform < cluttered._detection_probability(sensor.u, state)
    detection = sensor.draw(state[:, None], derive(seed, 5))[:, 0]
    # The target takes the last row, which clutter is the least likely to need.
    points = points.at[-1].set(jnp.where(is_detected, detection, points[-1]))
    is_used = is_used.at[-1].set(is_detected | is_used[-1])
    return _shuffle(points, is_used, derive(seed, 6))


def _draw_clutter(
    cluttered: Cluttered, sensor: BoundFunction, state: Float[Array, " d"], seed: Seed
) -> tuple[Float[Array, "j m"], Bool[Array, " j"]]:
    """Return `max_detections` points, and a mask of the first few, which are false detections.

    Their number is Poisson, with the mean ∫ λ over the box. Those that do not fit are left out.
    """
    size = cluttered.max_detections
    dtype = state.dtype
    center, sides = lax.stop_gradient(_clutter_box(cluttered, sensor, state))
    varies = callable(cluttered.clutter_density)
    shape = (len(center), _NUM_CANDIDATES if varies else size)
    unit_points = random.uniform(derive(seed, 1), shape, dtype) - 0.5
    points = wrap(center[:, None] + sides[:, None] * unit_points, sensor.angles).T
    densities = cluttered._densities(points, sensor.u)
    if varies:
        uniforms = random.uniform(derive(seed, 2), (size,), dtype)
        points = points[random.categorical(densities / jnp.sum(densities), uniforms)]
    expected = jnp.mean(densities) * jnp.prod(sides)
    return points, _poisson_mask(expected, size, derive(seed, 3), dtype)


def _clutter_box(
    cluttered: Cluttered, sensor: BoundFunction, state: Float[Array, " d"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Return the centre and the sides of the box in which clutter falls.

    Without a `region`, the box is centred on the target's measurement. Its sides are in proportion
    to the noise, and its clutter fills half of the scan on average.
    """
    noise_mean, _ = sensor.stored_noise.variances()
    center = sensor.apply(state, noise_mean)
    if cluttered.region is not None:
        bounds = np.array(cluttered.region, state.dtype)
        checks.shape(bounds, (len(center), 2), "region", " to match the observation")
        return jnp.asarray(bounds.mean(1)), jnp.asarray(bounds[:, 1] - bounds[:, 0])
    deviations = noise_stds_at(sensor, state)
    density = cluttered._densities(wrap(center, sensor.angles)[None], sensor.u)[0]
    volume = (cluttered.max_detections - 1) / 2 / jnp.where(density > 0, density, 1)
    sides = deviations * (volume / jnp.prod(deviations)) ** (1 / len(deviations))
    return center, jnp.where(angle_mask(sensor.angles, sides), jnp.minimum(sides, math.tau), sides)


def noise_stds_at(sensor: BoundFunction, state: Float[Array, " d"]) -> Float[Array, " m"]:
    """Return roughly the standard deviation of each output at a state; 1 where it has none.

    Each entry of the noise is moved by its standard deviation, and the effects add in squares.
    """
    mean, variances = sensor.stored_noise.variances()
    perturbed = sensor.apply(state[:, None], mean[:, None] + jnp.diag(jnp.sqrt(variances)))
    effects = wrap(perturbed - sensor.apply(state, mean)[:, None], sensor.angles)
    deviations = jnp.linalg.norm(effects, axis=1)
    return jnp.where(deviations > 0, deviations, 1)


def _poisson_mask(mean: Array, size: int, seed: Seed, dtype: DTypeLike) -> Bool[Array, " size"]:
    """Return a mask whose first N entries are true, for N ~ Poisson(`mean`), but at most `size`.

    N counts the arrivals of a Poisson process of unit rate before the time `mean`.
    """
    arrival_times = jnp.cumsum(-jnp.log(random.uniform(seed, (size,), dtype)))
    return arrival_times < mean


def _shuffle(
    points: Float[Array, "j m"], is_used: Bool[Array, " j"], seed: Seed
) -> Float[Array, "j m"]:
    """Return the used points in random order, followed by rows of NaN."""
    sort_keys = jnp.where(is_used, random.uniform(seed, is_used.shape, points.dtype), 2)
    return jnp.where(is_used[:, None], points, jnp.nan)[jnp.argsort(sort_keys)]


def num_target_slots(model: MultiTargetModel, num_steps: int, max_targets: Any) -> int:
    """Return how many targets to make room for. Raise if the model cannot be drawn from."""
    map_sensors(_check_clutter_can_be_drawn, model._single_target)
    if max_targets is not None:
        return checks.count(max_targets, "max_targets")
    settings = list(model._settings.values())
    if any(map(callable, settings)) or checks.is_traced(settings):
        return 32
    survival = float(np.asarray(model.survival_probability))
    birth_rate = float(np.asarray(model.birth.rate))
    initial_rate = 0.0 if model.initial is None else float(np.asarray(model.initial.rate))
    # A target lives for 1 / (1 − survival) steps on average, and its slot stays empty for one more.
    occupancy = min(num_steps, 1 + 1 / max(1 - survival, 1e-12))
    expected = initial_rate + birth_rate * occupancy
    return math.ceil(expected + 5 * expected**0.5) + 4


def _check_clutter_can_be_drawn(sensor: Sensor) -> None:
    density = sensor.model.observation.clutter_density
    is_known = not callable(density) and not checks.is_traced(density)
    has_no_clutter = is_known and np.asarray(density) == 0
    if sensor.model.observation.region is None and not has_no_clutter:
        raise ValueError("To simulate many targets in clutter, give the Cluttered its `region`.")


def simulate_targets(
    model: MultiTargetModel, num_steps: int, num_slots: int, seed: Seed, inputs: PyTree
) -> tuple[Float[Array, "t slots d"], PyTree[Float[Array, "t j m"]]]:
    """Return the states and scans of `draw_targets`, and raise or warn of its failures."""
    states, scans, has_overflowed, valid = draw_targets(model, num_steps, num_slots, seed, inputs)
    if not checks.is_traced(valid) and not valid:
        raise ValueError(
            "`model` gave a probability outside [0, 1], a negative rate, a noise that is no "
            "density, or a state that is not finite. Check its functions and the `inputs`."
        )
    # NaN would pass for an empty scene, but a tracker refuses an infinite detection.
    scans = jax.tree.map(lambda x: jnp.where(valid, x, jnp.inf), scans)
    return warn_when((states, scans), has_overflowed, _OVERFLOW_WARNING, AccuracyWarning, True)


@jit_on_mesh
def draw_targets(
    model: MultiTargetModel, num_steps: int, num_slots: int, seed: Seed, inputs: PyTree
) -> tuple[Float[Array, "t slots d"], PyTree, Bool[Array, ""], Bool[Array, ""]]:
    """Return the states, the scans, whether either ran out of room, and whether all was valid."""
    dtype = model.birth.density.means.dtype
    factored = FactoredTargetModel.of(model, dtype)

    def step(carry: tuple, row: tuple) -> tuple:
        states, was_alive = carry
        time, u = row
        seeds = [derive(derive(seed, time), stream) for stream in range(8)]

        p_survival = factored.survival(u).at(states)
        survives = was_alive & (random.uniform(seeds[0], (num_slots,), dtype) < p_survival)
        dynamics = dynamics_at(factored.single_target, u, dtype)

        # New targets take the first free slots. One more is drawn than can fit, to see an overflow.
        intensities, valid = factored.birth_intensities(u, time == 0)
        birth = concatenate_mixtures(*intensities)
        log_weights, log_rate = normalize_or_uniform(birth.log_weights)
        num_births = jnp.sum(_poisson_mask(jnp.exp(log_rate), num_slots + 1, seeds[1], dtype))
        is_born = ~was_alive & (jnp.cumsum(~was_alive) <= num_births)
        newborn = birth.replace(log_weights=log_weights).draw(num_slots, seeds[2])
        states = jnp.where(survives[None], dynamics.draw(states, seeds[3]), newborn)
        is_alive = survives | is_born
        has_overflowed = num_births > jnp.sum(~was_alive)

        scans = {}
        for name, sensor in factored.sensors.items():
            own_seeds = [sensor.seed(x) for x in seeds[4:]]
            scans[name], is_full, is_valid = _draw_targets_scan(
                factored, sensor, states, is_alive, u, own_seeds
            )
            has_overflowed |= is_full
            valid &= is_valid
        scan = like_observation(factored.single_target, scans)

        are_finite = jnp.all(jnp.isfinite(states) | ~is_alive[None])
        valid &= dynamics.valid & jnp.all(checks.is_probability(p_survival)) & are_finite
        live_states = jnp.where(is_alive[:, None], states.T, jnp.nan)
        return (states, is_alive), (live_states, scan, has_overflowed, valid)

    # Empty slots hold draws from the birth density, where the user's functions are defined.
    placeholders = factored.birth.components.draw(num_slots, derive(seed, 2**31))
    start = (placeholders, jnp.zeros(num_slots, bool))
    _, (states, scans, has_overflowed, valid) = loops.scan(
        step, start, (jnp.arange(num_steps), inputs)
    )
    return states, scans, jnp.any(has_overflowed), jnp.all(valid)


def _draw_targets_scan(
    factored: FactoredTargetModel,
    alone: Sensor,
    states: Float[Array, "d slots"],
    is_alive: Bool[Array, " slots"],
    u: PyTree,
    seeds: list[Seed],
) -> tuple[Float[Array, "j m"], Bool[Array, ""], Bool[Array, ""]]:
    """Return one sensor's scan, whether its clutter may not fit, and whether all was valid."""
    sensor = observation_at(alone.model, u, states.dtype)
    cluttered = factored.clutter(alone)
    p_detection = factored.detection(alone, u).at(states)
    is_used = is_alive & (random.uniform(seeds[0], is_alive.shape, states.dtype) < p_detection)
    points = sensor.draw(states, seeds[1]).T
    is_full = jnp.zeros((), bool)
    if cluttered.region is not None:
        clutter, is_clutter = _draw_clutter(cluttered, sensor, states[:, 0], seeds[2])
        points = jnp.vstack([points, clutter])
        is_used = jnp.concatenate([is_used, is_clutter])
        expected = expected_clutter(cluttered, u, points)
        is_full = expected + 3 * jnp.sqrt(expected) > len(clutter)
    valid = sensor.valid & jnp.all(checks.is_probability(p_detection))
    return _shuffle(points, is_used, seeds[3]), is_full, valid
