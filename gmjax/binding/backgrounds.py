"""The likelihood of a scan's clutter, which a tracker needs, and modes that differ in theirs.

Each mode's likelihood is relative to its own clutter alone, so the modes are compared only after
the likelihood of that has been put back.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._checks import checks
from .._checks.accuracy import AccuracyWarning
from .._checks.precision import warn_the_caller
from .._checks.status import Fault, first_fault
from .._linalg.weights import log_sum
from ..models.clutter import Cluttered
from ..models.forms import setting_at
from ..models.switching import SwitchingModel
from .inputs import HARMLESS, fill_gaps


def _within(density: Any, bounds: Float[Array, "m 2"], y: Float[Array, " m"], u: PyTree) -> Array:
    is_inside = jnp.all((bounds[:, 0] <= y) & (y <= bounds[:, 1]))
    return jnp.where(is_inside, setting_at(density, "clutter_density", y.dtype, y, u), 0)


def confined(model: SwitchingModel) -> SwitchingModel:
    """If the modes' regions differ, none has clutter outside its own."""
    forms = model._each(model.observation)
    if len(regions := {form.region for form in forms}) == 1 or None in regions:
        return model

    def confine(form: Cluttered) -> Cluttered:
        density = jax.tree_util.Partial(_within, form.clutter_density, np.array(form.region))
        return checks.altered(form, clutter_density=density)

    return checks.altered(model, observation=tuple(map(confine, forms)))


@functools.cache
def evenly(m: int, count: int) -> Float[np.ndarray, "count m"]:
    """Points in the unit cube. `count` is a power of two."""
    from scipy.stats import qmc

    return qmc.Sobol(m, scramble=False).random(count) + 0.5 / count


@jax.custom_jvp
def _unknown_count(density: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.zeros_like(density)


@_unknown_count.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    warn_the_caller(
        "`clutter_density` is being differentiated, but its Cluttered has no `region`. The "
        "log-likelihood then rises with it for ever. Give the `region` to learn it.",
        AccuracyWarning,
    )
    return _unknown_count(*primals), jnp.zeros_like(tangents[0])


def expected_clutter(form: Cluttered, u: PyTree, like: Float[Array, "j m"]) -> Float[Array, ""]:
    """How many false detections a scan has on average; 0 without a region."""
    if form.region is None:
        return _unknown_count(form._densities(like[:1], u)[0])
    bounds = np.array(form.region)
    checks.shape(bounds, (like.shape[1], 2), "region", " to match the observation")
    places = evenly(len(bounds), 1024) if callable(form.clutter_density) else bounds.T[:1] * 0
    points = jnp.asarray(bounds[:, :1].T + places * np.diff(bounds).T, like.dtype)
    return jnp.mean(form._densities(points, u)) * float(np.diff(bounds).prod())


def backgrounds(
    model: SwitchingModel, scan: Float[Array, "j m"], u: PyTree
) -> tuple[Float[Array, " s"], Int[Array, ""]]:
    """What each mode's log-likelihood is raised by, and a fault. Modes that agree get 0."""
    forms = [model._watched(form) for form in model.observation]
    present = ~jnp.any(jnp.isnan(scan), 1)
    scan = jnp.where(present[:, None], scan, jnp.where(present[0], scan[:1], HARMLESS))
    chances = jnp.stack([form._chance(u, scan) for form in forms])
    u = fill_gaps(u, jnp.any(present))
    densities = jnp.stack([form._densities(scan, u) for form in forms])
    # An empty scan counts as not taken only if no mode can miss the target.
    is_ruled_out = (chances == 1) & ~jnp.any(present) & jnp.any(chances < 1)
    if any(form.region is None for form in forms):
        differ = jnp.abs(densities - densities[:1]) > 1e-6 * densities[:1]
        scores, code = 0 * chances, first_fault((jnp.any(differ), Fault.CLUTTER_WITHOUT_REGION))
    else:
        logs = jnp.log(jnp.where(present[None] & (densities > 0), densities, 1))
        scores = jnp.sum(logs, 1) - jnp.stack([expected_clutter(form, u, scan) for form in forms])
        scores, code = scores - log_sum(scores) + math.log(len(forms)), first_fault()
    return jnp.where(is_ruled_out, -jnp.inf, scores), code
