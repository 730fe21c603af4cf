"""The known inputs of a model: any pytree of arrays, with time first.

What one step observed: a row with gaps, or a scan in clutter.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax import checks
from .._jax.checks import as_numpy, is_missing
from .._jax.status import Fault, first_fault
from .._jax.warnings import AccuracyWarning, check_differences, checked_cast, warn_the_caller
from .._numerics.weights import logsumexp, safe_log
from .clutter import Cluttered
from .state_space import StateSpaceModel

PLACEHOLDER = 0.618034
"""Positive and unremarkable, so that it is no pole of a quotient, logarithm or distance."""


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(x, int | float | np.generic) or is_missing(x) or _is_list_of_numbers(x)
        for x in node
    )


def as_inputs(inputs: Any, name: str, dtype: DTypeLike, num_steps: int | None = None) -> PyTree:
    """Inputs as arrays, the real ones of type `dtype`. A list of numbers is one array."""

    def convert(path: Any, leaf: Any) -> Array:
        label = name + jax.tree_util.keystr(path)
        try:
            array = leaf if isinstance(leaf, jax.Array) else as_numpy(leaf)
            if isinstance(array, np.ndarray) and array.dtype.kind in "OSUMm":
                raise TypeError(f"its dtype is {array.dtype}")
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{label}` must be an array of numbers; got {leaf!r:.80}.") from error
        if num_steps is not None and array.shape[:1] != (num_steps,):
            raise ValueError(
                f"`{label}` must have one row for each of the {num_steps} steps; "
                f"got shape {array.shape}."
            )
        result = checked_cast(array, dtype, label)
        if array.dtype != result.dtype:
            check_differences(array[None] if num_steps is None else array, dtype, label)
        return result

    return jax.tree.map_with_path(convert, inputs, is_leaf=_is_list_of_numbers)


def fill_missing_inputs(u: PyTree, observed: Bool[Array, " m"]) -> PyTree:
    """On a step with missing entries, replace NaN in the inputs by a harmless number.

    Masking a NaN result afterwards would keep values finite, but not gradients.
    """
    gap = ~jnp.all(observed)
    return jax.tree.map(
        lambda x: jnp.where(gap & jnp.isnan(x), PLACEHOLDER, x) if eqx.is_inexact_array(x) else x, u
    )


class Measurement(NamedTuple):
    """In clutter `y` has a row for each detection, and only an empty scan is not `observed`.

    Attributes:
        y: None if the observation is only being predicted.
        log_odds: In clutter, what each detection's log-likelihood is raised by: log P / λ.
        log_miss: The log-likelihood of not seeing the target.
    """

    y: Float[Array, "*j m"] | None
    observed: Bool[Array, " m"]
    log_odds: Float[Array, " j"] | None = None
    log_miss: Float[Array, ""] | float = 0.0

    def hypotheses(self, log_likelihoods: Float[Array, "j n"]) -> Float[Array, "j+1 n"]:
        """The log-likelihood of each detection's being the target's, and last of none's."""
        assert self.log_odds is not None
        odds = self.log_odds[:, None]
        seen = jnp.where(odds == -jnp.inf, -jnp.inf, log_likelihoods + odds)
        return jnp.concatenate([seen, jnp.full_like(seen[:1], self.log_miss)])

    def nis_z_score(self, misfit: Float[Array, ""]) -> Float[Array, ""]:
        """A squared Mahalanobis distance as a standard normal number, after Wilson and Hilferty."""
        size = jnp.maximum(jnp.sum(self.observed, dtype=misfit.dtype), 1)
        return (jnp.cbrt(misfit / size) - 1 + 2 / (9 * size)) * jnp.sqrt(4.5 * size)

    def scan_log_likelihood(self, log_likelihoods: Float[Array, "j n"]) -> Float[Array, " n"]:
        return logsumexp(self.hypotheses(log_likelihoods), 0)


class Scan(NamedTuple):
    """Its unused rows repeat the first, where the user's functions are surely defined.

    Attributes:
        observed: For each entry, whether there is any detection.
        densities: Of the clutter at each detection; 1 for an unused row.
        code: What is wrong with it.
    """

    y: Float[Array, "j m"]
    present: Bool[Array, " j"]
    observed: Bool[Array, " m"]
    densities: Float[Array, " j"]
    code: Int[Array, ""]


def read_scan(form: Cluttered, y: Float[Array, "j m"], u: PyTree) -> Scan:
    known = ~jnp.isnan(y)
    present, is_infinite = jnp.all(known, 1), jnp.any(jnp.isinf(y))
    observed = jnp.broadcast_to(jnp.any(present), y.shape[1:])
    y = jnp.where(known, y, jnp.where(known[:1], y[:1], PLACEHOLDER))
    densities = jnp.where(present, form._densities(y, fill_missing_inputs(u, observed)), 1)
    code = first_fault(
        (is_infinite, Fault.INFINITE_OBSERVATION),
        (jnp.any(jnp.any(known, 1) & ~present), Fault.PARTIAL_DETECTION),
        (~jnp.all((densities >= 0) & (densities < jnp.inf)), Fault.INVALID_CLUTTER),
    )
    return Scan(y, present, observed, densities, code)


def read_measurement(
    model: StateSpaceModel, y: Float[Array, "*j m"], u: PyTree
) -> tuple[Measurement, Int[Array, ""]]:
    """The sighting, and the code of what is wrong with it."""
    form = model._watched(model.observation)
    if not isinstance(form, Cluttered):
        code = first_fault((jnp.any(jnp.isinf(y)), Fault.INFINITE_OBSERVATION))
        return Measurement(y, ~jnp.isnan(y)), code
    y, present, observed, densities, code = read_scan(form, y, u)
    chance, certain = form._detection_probability(u, y), densities == 0
    rivals = jnp.sum(certain) - certain
    log_odds = safe_log(chance) - jnp.log(jnp.where(certain, 1, densities))
    log_miss = jnp.where(jnp.any(certain), -jnp.inf, safe_log(1 - chance))
    # If the target cannot be missed, an empty scan was not taken.
    log_miss = jnp.where((chance == 1) & ~jnp.any(present), 0, log_miss)
    log_odds = jnp.where(present & (rivals == 0), log_odds, -jnp.inf)
    code = first_fault(code, (~checks.is_probability(chance), Fault.INVALID_CLUTTER))
    return Measurement(y, observed, log_odds, log_miss), code


@functools.cache
def sobol_points(m: int, count: int) -> Float[np.ndarray, "count m"]:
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
    places = sobol_points(len(bounds), 1024) if callable(form.clutter_density) else bounds.T[:1] * 0
    points = jnp.asarray(bounds[:, :1].T + places * np.diff(bounds).T, like.dtype)
    return jnp.mean(form._densities(points, u)) * float(np.diff(bounds).prod())
