"""The data of one step: its known input, and its measurement.

A measurement is a vector, in which NaN marks a missing entry, or a scan of detections in clutter.
The likelihood of such a scan is here too.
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
"""What stands in for NaN. It is unlikely to be a pole of a quotient, logarithm or distance."""


def as_inputs(inputs: Any, name: str, dtype: DTypeLike, num_steps: int | None = None) -> PyTree:
    """Return the inputs as a pytree of arrays, the real ones of type `dtype`.

    A list of numbers is one array. Given `num_steps`, each array must have that many rows.
    """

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


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(x, int | float | np.generic) or is_missing(x) or _is_list_of_numbers(x)
        for x in node
    )


def fill_missing_inputs(u: PyTree, observed: Bool[Array, " m"]) -> PyTree:
    """Replace NaN in the input by `PLACEHOLDER`, if the step's measurement has missing entries.

    Masking a NaN result afterwards would keep values finite, but not gradients.
    """
    has_missing = ~jnp.all(observed)

    def fill(x: Any) -> Any:
        if not eqx.is_inexact_array(x):
            return x
        return jnp.where(has_missing & jnp.isnan(x), PLACEHOLDER, x)

    return jax.tree.map(fill, u)


class Measurement(NamedTuple):
    """One step's measurement: a vector, or a scan with a row for each detection.

    The likelihood of a scan in clutter, relative to that of clutter alone, is a sum over the
    association hypotheses. With the detection probability P and the clutter intensity λ,

        ℓ(x) = Σⱼ P p(yⱼ | x) / λ(yⱼ) + (1 − P)

    Attributes:
        y: None if the measurement is only being predicted.
        observed: Which entries are not missing. In clutter: all, unless the scan is empty.
        log_odds: In clutter, log(P / λ(yⱼ)) for each detection, and −∞ for an unused row.
        log_miss: In clutter, log(1 − P), for a missed detection.
    """

    y: Float[Array, "*j m"] | None
    observed: Bool[Array, " m"]
    log_odds: Float[Array, " j"] | None = None
    log_miss: Float[Array, ""] | float = 0.0

    def hypotheses(self, log_likelihoods: Float[Array, "j n"]) -> Float[Array, "j+1 n"]:
        """Return the logarithm of each term of ℓ, the missed detection last, from log p(yⱼ | x).

        Normalised, the terms are the association probabilities.
        """
        assert self.log_odds is not None
        log_odds = self.log_odds[:, None]
        detected = jnp.where(log_odds == -jnp.inf, -jnp.inf, log_likelihoods + log_odds)
        missed = jnp.full_like(detected[:1], self.log_miss)
        return jnp.concatenate([detected, missed])

    def scan_log_likelihood(self, log_likelihoods: Float[Array, "j n"]) -> Float[Array, " n"]:
        """Return log ℓ, from log p(yⱼ | x)."""
        return logsumexp(self.hypotheses(log_likelihoods), 0)

    def nis_z_score(self, nis: Float[Array, ""]) -> Float[Array, ""]:
        """Return a normalised innovation squared (NIS) as a roughly standard normal number.

        The NIS is χ² with k degrees of freedom, for k observed entries. By Wilson and Hilferty,
        "The distribution of chi-square",

            z = (∛(NIS / k) − 1 + 2 / (9 k)) √(9 k / 2)
        """
        k = jnp.maximum(jnp.sum(self.observed, dtype=nis.dtype), 1)
        return (jnp.cbrt(nis / k) - 1 + 2 / (9 * k)) * jnp.sqrt(4.5 * k)


class Scan(NamedTuple):
    """The detections of one step, with the clutter intensity at each.

    Attributes:
        y: The detections. Unused rows repeat the first, where the user's functions are defined.
        present: Which rows are detections.
        observed: For each entry of a detection, whether the scan has any detection at all.
        densities: The clutter intensity λ(yⱼ); 1 for an unused row.
        code: The scan's fault code.
    """

    y: Float[Array, "j m"]
    present: Bool[Array, " j"]
    observed: Bool[Array, " m"]
    densities: Float[Array, " j"]
    code: Int[Array, ""]


def read_scan(cluttered: Cluttered, y: Float[Array, "j m"], u: PyTree) -> Scan:
    """Return the `Scan` of an array whose unused rows are NaN."""
    is_known = ~jnp.isnan(y)
    present = jnp.all(is_known, 1)
    is_infinite = jnp.any(jnp.isinf(y))
    observed = jnp.broadcast_to(jnp.any(present), y.shape[1:])
    y = jnp.where(is_known, y, jnp.where(is_known[:1], y[:1], PLACEHOLDER))
    densities = jnp.where(present, cluttered._densities(y, fill_missing_inputs(u, observed)), 1)
    code = first_fault(
        (is_infinite, Fault.INFINITE_OBSERVATION),
        (jnp.any(jnp.any(is_known, 1) & ~present), Fault.PARTIAL_DETECTION),
        (~jnp.all((densities >= 0) & (densities < jnp.inf)), Fault.INVALID_CLUTTER),
    )
    return Scan(y, present, observed, densities, code)


def read_measurement(
    model: StateSpaceModel, y: Float[Array, "*j m"], u: PyTree
) -> tuple[Measurement, Int[Array, ""]]:
    """Return the `Measurement` of one step's observation, and its fault code."""
    observation = model._watched(model.observation)
    if not isinstance(observation, Cluttered):
        code = first_fault((jnp.any(jnp.isinf(y)), Fault.INFINITE_OBSERVATION))
        return Measurement(y, ~jnp.isnan(y)), code
    scan = read_scan(observation, y, u)
    p_detection = observation._detection_probability(u, scan.y)
    # A detection where λ = 0 is certainly the target's. Its λ is left out of the odds, and it rules
    # out the missed detection and every other detection.
    is_certain = scan.densities == 0
    num_others_certain = jnp.sum(is_certain) - is_certain
    log_odds = safe_log(p_detection) - jnp.log(jnp.where(is_certain, 1, scan.densities))
    log_odds = jnp.where(scan.present & (num_others_certain == 0), log_odds, -jnp.inf)
    log_miss = jnp.where(jnp.any(is_certain), -jnp.inf, safe_log(1 - p_detection))
    # If the target cannot be missed, an empty scan means that no scan was taken.
    log_miss = jnp.where((p_detection == 1) & ~jnp.any(scan.present), 0, log_miss)
    code = first_fault(scan.code, (~checks.is_probability(p_detection), Fault.INVALID_CLUTTER))
    return Measurement(scan.y, scan.observed, log_odds, log_miss), code


def expected_clutter(
    cluttered: Cluttered, u: PyTree, like: Float[Array, "j m"]
) -> Float[Array, ""]:
    """Return the expected number of false detections, ∫ λ(y) dy over the region; 0 without one.

    An intensity that is a function is integrated by quasi-Monte Carlo. `like` is any scan.
    """
    if cluttered.region is None:
        return _zero_with_warning(cluttered._densities(like[:1], u)[0])
    bounds = np.array(cluttered.region)
    checks.shape(bounds, (like.shape[1], 2), "region", " to match the observation")
    sides = bounds[:, 1] - bounds[:, 0]
    if callable(cluttered.clutter_density):
        unit_points = sobol_points(len(bounds), 1024)
    else:
        unit_points = np.zeros((1, len(bounds)))
    points = jnp.asarray(bounds[:, 0] + unit_points * sides, like.dtype)
    return jnp.mean(cluttered._densities(points, u)) * float(sides.prod())


@functools.cache
def sobol_points(m: int, count: int) -> Float[np.ndarray, "count m"]:
    """Return Sobol points in the unit cube of m dimensions. `count` must be a power of two."""
    from scipy.stats import qmc

    return qmc.Sobol(m, scramble=False).random(count) + 0.5 / count


@jax.custom_jvp
def _zero_with_warning(density: Float[Array, ""]) -> Float[Array, ""]:
    """Return 0 for an expected count that is unknown, and warn if it is differentiated."""
    return jnp.zeros_like(density)


@_zero_with_warning.defjvp
def _zero_with_warning_jvp(primals: tuple, tangents: tuple) -> tuple:
    warn_the_caller(
        "`clutter_density` is being differentiated, but its Cluttered has no `region`. The "
        "log-likelihood then rises with it for ever. Give the `region` to learn it.",
        AccuracyWarning,
    )
    return _zero_with_warning(*primals), jnp.zeros_like(tangents[0])
