"""Readings without noise, of what is already known exactly.

A constraint is imposed as a measurement with R = 0. If the dynamics conserve it, its innovation
variance is 0 from the second step on. So is that of a reading which is the sum of two others. In
floating point both are rounding errors, and the Kalman gain is a ratio of rounding errors.

So where R is singular, every filter's update is put between two steps:

1. `find_exact_readings` takes the combinations N y of the readings that have no noise, N R = 0.
   One whose predicted variance, given the earlier ones, is only rounding is redundant. If it agrees
   with its prediction, the update treats it as missing, and otherwise it has zero likelihood.
2. `ExactReadings.enforce` projects the posterior back onto N h(x) = N y, from which rounding would
   otherwise let it drift. This is estimate projection (Simon, "Kalman filtering with state
   constraints: a survey of linear and nonlinear algorithms"), for errors of that size alone.

Neither step needs a derivative of h, and neither has one.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._jax import checks, loops
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.elimination import eliminate
from .._numerics.factors import rounding_margin, triangularize
from ..densities.components import Components, DiagonalGaussian, IndependentMixture
from ..densities.gaussian_mixture import GaussianMixture
from ..mixtures.moment_matching import collapse
from ..models.binding import observation_at
from ..models.bound_function import AbstractBoundFunction
from ..models.functions import AbstractNoisyFunction, Additive
from ..models.measurement import Measurement
from ..models.state_space import StateSpaceModel

_AGREEMENT = 64
"""How many times its rounding margin a redundant reading may differ from its prediction."""


class ExactReadings(NamedTuple):
    """The noise-free combinations of one measurement. Row i is the one that ends with reading i.

    Attributes:
        is_exact: Which rows hold such a combination.
        is_redundant: Which of those say only what was known.
        is_contradictory: Whether one of them contradicts what was known.
        combinations: N, which is unit lower-triangular; None for the identity.
        magnitudes: s = |m| + σ, the size of each state.
        slopes: G = N H diag(s), for the Jacobian H of h, by finite differences.
        slope_errors: A bound on the error in each row of G.
        tolerances: The largest difference in each row that rounding can explain.
    """

    is_exact: Bool[Array, " m"]
    is_redundant: Bool[Array, " m"]
    is_contradictory: Bool[Array, ""]
    combinations: Float[Array, "m m"] | None
    magnitudes: Float[Array, " d"]
    slopes: Float[Array, "m d"]
    slope_errors: Float[Array, " m"]
    tolerances: Float[Array, " m"]

    def informative(self, measurement: Measurement) -> Measurement:
        """Return the measurement with its redundant readings marked as missing."""
        assert measurement.y is not None
        y = jnp.where(self.is_redundant, jnp.nan, measurement.y)
        return Measurement(y, measurement.observed & ~self.is_redundant)

    def enforce(
        self, model: StateSpaceModel, belief: Components, measurement: Measurement, u: PyTree
    ) -> Components:
        """Return the posterior with its rounding errors in the exact readings removed.

        Each mean, and each mean plus a column of its factor, is a point x that moves by

            Δx = diag(s) G⁺ N (y − h(x))

        Differences beyond the tolerances are left alone: they come from a nonlinear h.
        """
        d = belief.dimension
        (count,) = belief.batch_shape
        columns = lax.stop_gradient(la.concatenate([belief.means[:, None], belief.factors], 1))

        def corrections() -> Array:
            sensor = observation_at(model, u, belief.dtype, measurement)
            # A column is stretched to the size of the state, so that h's own rounding is small.
            scales = jnp.where(self.magnitudes > 0, self.magnitudes, 1)[:, None, None]
            lengths = jnp.clip(jnp.max(jnp.abs(columns[:, 1:]) / scales, 0), 1e-4, 1)[None]
            points = jnp.concatenate([columns[:, :1], columns[:, :1] + columns[:, 1:] / lengths], 1)
            outputs = sensor.apply(points.reshape(d, -1), _noise_mean(sensor)[:, None])
            outputs = lax.stop_gradient(outputs).reshape(len(outputs), -1, count)
            of_means = wrap(_readings(measurement)[:, None, None] - outputs[:, :1], sensor.angles)
            of_factors = lengths * wrap(outputs[:, :1] - outputs[:, 1:], sensor.angles)
            errors = jnp.concatenate([of_means, of_factors], 1).reshape(len(outputs), -1)
            errors = jnp.where(jnp.isfinite(errors), errors, 0)
            errors = _combine(self.combinations, errors)
            errors = jnp.where(jnp.abs(errors) <= self.tolerances[:, None], errors, 0)
            floors = jnp.where(self.is_exact, self.slope_errors, jnp.inf)
            solution = eliminate(self.slopes, errors, floors).solution
            moves = (self.magnitudes[:, None] * solution).reshape(columns.shape)
            # A state that is read as 0 has no size by which to tell its rounding, so it becomes 0.
            is_cancelled = jnp.sum(jnp.abs(columns + moves), 1) < 0.05 * jnp.sum(
                jnp.abs(columns), 1
            )
            return jnp.where(is_cancelled[:, None], -columns, moves)

        is_unneeded = ~jnp.any(self.is_exact)
        moves = loops.cond_for_batch(is_unneeded, lambda: jnp.zeros_like(columns), corrections)
        # The factors stay triangular only to rounding, which is all that their readers need.
        factors = belief.factors + moves[:, 1:] if belief.factors.size else belief.factors
        return belief.replace(means=belief.means + moves[:, 0], factors=factors)


def find_exact_readings(
    model: StateSpaceModel, belief: Components, measurement: Measurement, u: PyTree
) -> ExactReadings | None:
    """Return the noise-free combinations of a measurement; None if it plainly has none.

    `belief` is the prediction. Scans in clutter are not examined. Nor is an ensemble with no more
    members than states, whose covariance is singular whatever it knows.
    """
    observation = model.observation
    if not isinstance(observation, AbstractNoisyFunction) or type(observation) is NoisyAdditive:
        return None
    d = belief.dimension
    if not belief.factors.size and belief.batch_shape[0] <= d:
        return None
    belief = lax.stop_gradient(belief)
    sensor = observation_at(model, u, belief.dtype, measurement)
    if not sensor.additive:
        is_singular = _is_singular_at(sensor, belief.means[:, 0])
    elif callable(observation.noise):
        is_singular = _is_singular(sensor.stored_noise, measurement.observed)
    else:
        # A constant noise is tested whole, so that all the runs of a `vmap` take one branch.
        noise = observation_at(model, u, belief.dtype).stored_noise
        is_singular = _is_singular(noise, jnp.ones(noise.dimension, bool))

    m = len(measurement.observed)
    is_diagonal = sensor.additive and isinstance(sensor.stored_noise, DiagonalGaussian)
    none = ExactReadings(
        is_exact=jnp.zeros(m, bool),
        is_redundant=jnp.zeros(m, bool),
        is_contradictory=jnp.zeros((), bool),
        combinations=None if is_diagonal else jnp.zeros((m, m), belief.dtype),
        magnitudes=jnp.zeros(d, belief.dtype),
        slopes=jnp.zeros((m, d), belief.dtype),
        slope_errors=jnp.zeros(m, belief.dtype),
        tolerances=jnp.zeros(m, belief.dtype),
    )

    def examine() -> ExactReadings:
        return loops.select(is_singular, _examine(sensor, belief, is_diagonal), none)

    return loops.cond_for_batch(~is_singular, lambda: none, examine)


def informative_readings(
    model: StateSpaceModel, belief: Components, y: Float[Array, " m"], u: PyTree
) -> Float[Array, " m"]:
    """Return y with NaN for each reading that the prediction `belief` makes redundant."""
    exact = find_exact_readings(model, belief, Measurement(y, ~jnp.isnan(y)), u)
    return y if exact is None else jnp.where(exact.is_redundant, jnp.nan, y)


def _examine(sensor: AbstractBoundFunction, belief: Components, is_diagonal: bool) -> ExactReadings:
    """`find_exact_readings`, from the values of h about the prediction's mean and covariance."""
    measurement = sensor.measurement
    assert measurement is not None
    margin = rounding_margin(belief.dtype)
    root_eps = float(jnp.finfo(belief.dtype).eps) ** 0.5
    gaussian = collapse(belief)
    mean = gaussian.means[:, 0]
    factor = gaussian.factors[..., 0]
    stds = _norms(factor)
    magnitudes = jnp.abs(mean) + stds
    predicted, slopes, spreads, noises = _probe(sensor, mean, factor, magnitudes)
    y = _readings(measurement)
    innovations = wrap(y - predicted, sensor.angles)
    usable = measurement.observed & jnp.isfinite(innovations + _norms(slopes) + _norms(spreads))
    is_sensitive = jnp.any(slopes != 0, 1)

    # A sum's rounding error follows the size of its terms, and not that of its value.
    roundings = margin * (la.total(jnp.abs(slopes), 1) + jnp.abs(predicted))
    # Rounding a covariance matrix leaves a standard deviation of √ε times the others around it.
    relative_stds = stds / jnp.where(magnitudes > 0, magnitudes, 1)
    residues = 8 * root_eps * la.matvec(jnp.abs(slopes), relative_stds)
    tolerances = _AGREEMENT * (roundings + margin * jnp.abs(y)) + residues
    columns = jnp.hstack([innovations[:, None], slopes, spreads])
    columns = jnp.where(usable[:, None], columns, 0)
    bounds = jnp.stack([roundings, residues, tolerances, 0.003 * _norms(slopes)], 1)
    bounds = jnp.where(usable[:, None], bounds, 0)

    combinations = None
    if is_diagonal:
        is_exact = usable & (noises[:, 0] <= bounds[:, 0])
    else:
        identity = la.identity_like(noises)
        noises = jnp.where(usable[:, None], noises, 0)
        floors = bounds[:, 0] + _rank_tolerance(len(y), y.dtype) * _norms(noises)
        is_noisy, combinations, floors, _ = eliminate(noises, identity, floors)
        is_exact = usable & ~is_noisy
        # N is inexact too, so a little of the earlier readings is left in each combination.
        earlier = jnp.abs(combinations - identity)
        leaks = root_eps * la.matvec(earlier, _norms(columns[:, 1 + len(mean) :]))
        bounds = _combine(jnp.abs(combinations), bounds) + jnp.stack(
            [leaks, 0 * leaks, 4 * floors, 0 * leaks], 1
        )
        columns = _combine(combinations, columns)
    roundings, residues, tolerances, slope_errors = bounds.T
    innovations, slopes, spreads = jnp.split(columns, [1, 1 + len(mean)], 1)

    # Such a residue is told from a true variance by a reading that does not deviate at all.
    floors = roundings + jnp.where(jnp.abs(innovations[:, 0]) <= roundings, residues, 0)
    floors = jnp.where(is_exact, floors, jnp.inf)
    is_informative, innovations, floors, _ = eliminate(spreads, innovations, floors)
    is_known = is_exact & ~is_informative
    agrees = jnp.abs(innovations[:, 0]) <= tolerances + _AGREEMENT * floors
    # Where h is flat, as for a sensor in saturation, some state further off may explain a reading.
    is_contradictory = jnp.any(is_known & ~agrees & is_sensitive)
    return ExactReadings(
        is_exact,
        is_known & agrees,
        is_contradictory,
        combinations,
        magnitudes,
        slopes,
        slope_errors,
        tolerances,
    )


def _probe(
    sensor: AbstractBoundFunction,
    mean: Float[Array, " d"],
    factor: Float[Array, "d d"],
    magnitudes: Float[Array, " d"],
) -> tuple[Float[Array, " m"], Float[Array, "m d"], Float[Array, "m p"], Float[Array, "m q"]]:
    """Return h(m), H diag(s), and factors of the covariances that the state and the noise give y.

    The first factor holds h(x) − h(m) at points x in general position, so that it also shows what
    no linearisation does. A diagonal noise gives its standard deviations, as one column.
    """
    d = len(mean)
    density = sensor.stored_noise
    count = 2 * max(d, 0 if sensor.additive else density.dimension) + 2
    step = float(jnp.finfo(mean.dtype).eps) ** (1 / 3)
    points = mean[:, None] + la.apply(factor, _general_position(d, count, mean.dtype))
    nearby = mean[:, None] + step * jnp.diag(magnitudes)
    noise_mean = _noise_mean(sensor)[:, None]
    outputs = sensor.apply(jnp.hstack([mean[:, None], nearby, points]), noise_mean)
    differences = wrap(outputs[:, 1:] - outputs[:, :1], sensor.angles)
    if not sensor.additive:
        noises = _noise_effects(sensor, points)
    elif isinstance(density, DiagonalGaussian):
        noises = density.stds[:, None]
    else:
        noises = collapse(density).factors[..., 0]
    spreads = differences[:, d:] / math.sqrt(count)
    return lax.stop_gradient((outputs[:, 0], differences[:, :d] / step, spreads, noises))


def _noise_effects(sensor: AbstractBoundFunction, points: Float[Array, "d p"]) -> Array:
    """Return a factor of the covariance that a non-additive noise gives y, over the points."""
    count = points.shape[1]
    density = sensor.stored_noise
    matched = density.matched() if isinstance(density, IndependentMixture) else collapse(density)
    factor = matched.dense().factors[..., 0]
    offsets = la.apply(factor, _general_position(len(factor), count, points.dtype, seed=1))
    noises = matched.means + jnp.hstack([offsets, jnp.zeros_like(offsets)])
    with_noise, without = jnp.split(sensor.apply(jnp.hstack([points, points]), noises), 2, 1)
    return wrap(with_noise - without, sensor.angles) / math.sqrt(count)


def _is_singular_at(sensor: AbstractBoundFunction, state: Float[Array, " d"]) -> Bool[Array, ""]:
    """Whether a non-additive noise may leave some combination of the readings exact."""
    assert sensor.measurement is not None
    points = jnp.tile(state[:, None], (1, sensor.stored_noise.dimension + 1))
    effects = lax.stop_gradient(_noise_effects(sensor, points))
    pivots = la.diagonal(triangularize(effects, len(effects)))
    floors = _least_noise(state.dtype) + 4 * _rank_tolerance(len(pivots), state.dtype) * _norms(
        effects
    )
    return jnp.any(sensor.measurement.observed & (pivots <= floors))


def _is_singular(noise: Components, observed: Bool[Array, " m"]) -> Bool[Array, ""]:
    """Whether an additive noise may leave some combination of the observed readings exact."""
    factors = lax.stop_gradient(noise.factors)
    stds = jnp.sqrt(la.total(factors**2, 1))
    is_tiny = jnp.any(observed[:, None] & (stds <= _least_noise(noise.dtype)))
    if isinstance(noise, DiagonalGaussian):
        return is_tiny
    # The factors come from a pivoted decomposition, so their columns show the rank.
    floors = _rank_tolerance(len(factors), noise.dtype) * stds[:, None]
    ranks = jnp.sum(jnp.any(jnp.abs(factors) > floors, 0), 0)
    return is_tiny | jnp.any(ranks < jnp.sum(observed))


def _least_noise(dtype: Any) -> float:
    """The standard deviation below which a noise may be lost in the rounding of ordinary sizes."""
    return 8 * rounding_margin(dtype)


def _rank_tolerance(m: int, dtype: Any) -> float:
    """The fraction of a reading's noise that the rounding of the matrix R can leave unexplained."""
    return math.sqrt(16 * m * float(jnp.finfo(dtype).eps))


def _general_position(dimension: int, count: int, dtype: Any, seed: int = 0) -> Array:
    """Return fixed standard normal points, which lie on no axis and have no symmetry."""
    return jnp.asarray(np.random.default_rng(seed).normal(size=(dimension, count)), dtype)


def _readings(measurement: Measurement) -> Float[Array, " m"]:
    assert measurement.y is not None
    return lax.stop_gradient(jnp.where(measurement.observed, measurement.y, 0))


def _noise_mean(sensor: AbstractBoundFunction) -> Float[Array, " q"]:
    return sensor.stored_noise.variances()[0]


def _norms(rows: Float[Array, "m k"]) -> Float[Array, " m"]:
    return jnp.sqrt(jnp.sum(rows**2, 1))


def _combine(combinations: Float[Array, "m m"] | None, rows: Float[Array, "m k"]) -> Array:
    return rows if combinations is None else la.apply(combinations, rows)


class NoisyAdditive(Additive):
    """An additive sensor whose noise is known to be far from singular. Nothing need examine it."""


def marked_if_noisy(sensor: Any) -> Any:
    """Return the sensor as a `NoisyAdditive`, if its noise is at hand and shows that it is one."""
    if type(sensor) is not Additive or callable(sensor.noise):
        return sensor
    if any(map(checks.is_traced, jax.tree.leaves(sensor.noise))):
        return sensor
    noise = sensor.noise
    if isinstance(noise, GaussianMixture):
        covariances = np.asarray(noise._with_matrices().covariances)
    elif eqx.is_array(noise) and noise.ndim == 2:
        covariances = np.asarray(noise)[None]
    else:
        variances = noise if eqx.is_array(noise) else noise.variances
        covariances = np.reshape(np.asarray(variances), (-1, 1, 1))
    variances = np.diagonal(covariances, 0, 1, 2)
    # The working precision is not yet known, so the limits are those of float32.
    if not variances.min() > _least_noise(np.float32) ** 2:
        return sensor
    m = variances.shape[1]
    if m > 1:
        scales = variances**-0.5
        correlations = covariances * scales[:, None] * scales[:, :, None]
        if not np.linalg.eigvalsh(correlations).min() > _rank_tolerance(m, np.float32) ** 2:
            return sensor
    return checks.unchecked(NoisyAdditive, **vars(sensor))
