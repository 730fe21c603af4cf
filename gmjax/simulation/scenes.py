"""Drawing many targets and their scans."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._checks import checks
from .._checks.accuracy import AccuracyWarning
from .._checks.precision import warn_when
from .._linalg.weights import normalize_or_even
from .._xla import loops, random
from .._xla.meshes import jit_on_mesh
from .._xla.random import Seed, derive
from ..binding.backgrounds import expected_clutter
from ..binding.bind import dynamics_at, observation_at
from ..binding.scene import Scene
from ..densities.components import joined
from ..models.multi_target import MultiTargetModel
from .scans import draw_clutter, shuffled

_TOO_FEW = (
    "The scene needed more places than `max_targets`, or than the `max_detections` of its "
    "Cluttered, so some targets or false detections were left out. Raise them."
)


def places_for(model: MultiTargetModel, num_steps: int, max_targets: Any) -> int:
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
def draw_scene(
    model: MultiTargetModel, num_steps: int, size: int, seed: Seed, inputs: PyTree
) -> tuple[Float[Array, "t size d"], Float[Array, "t j m"], Bool[Array, ""], Bool[Array, ""]]:
    """The states, the scans, whether they lacked room, and whether the model was valid."""
    scene = Scene.of(model, dtype := model.birth.density.means.dtype)

    def step(carry: tuple, now: tuple) -> tuple:
        (states, is_alive), (time, u) = carry, now
        seeds = [derive(derive(seed, time), stream) for stream in range(8)]
        survival = scene.survival(u).at(states)
        survives = is_alive & (random.uniform(seeds[0], (size,), dtype) < survival)
        motion = dynamics_at(scene.single, u, dtype)

        arrivals, valid = scene.arrivals(u, time == 0)
        log_weights, log_rate = normalize_or_even((births := joined(*arrivals)).log_weights)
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
        valid &= motion.valid & sensor.valid & jnp.all(checks.is_share(survival))
        valid &= jnp.all(checks.is_share(detection)) & jnp.all(
            jnp.isfinite(states) | ~is_alive[None]
        )
        shown = jnp.where(is_alive[:, None], states.T, jnp.nan)
        return (states, is_alive), (shown, shuffled(points, is_seen, seeds[7]), lacks, valid)

    start = scene.birth.components.draw(size, derive(seed, 2**31)), jnp.zeros(size, bool)
    states, scans, lacks, valid = loops.scan(step, start, (jnp.arange(num_steps), inputs))[1]
    return states, scans, jnp.any(lacks), jnp.all(valid)


def simulate_scene(
    model: MultiTargetModel, num_steps: int, size: int, seed: Seed, inputs: PyTree
) -> tuple[Float[Array, "t size d"], Float[Array, "t j m"]]:
    states, scans, lacks, valid = draw_scene(model, num_steps, size, seed, inputs)
    if not checks.is_traced(valid) and not valid:
        raise ValueError(
            "`model` gave a probability outside [0, 1], a negative rate, a noise that is no "
            "density, or a state that is not finite. Check its functions and the `inputs`."
        )
    # NaN would pass for an empty scene, but a tracker refuses an infinite detection.
    found = states, jnp.where(valid, scans, jnp.inf)
    return warn_when(found, lacks, _TOO_FEW, AccuracyWarning, True)
