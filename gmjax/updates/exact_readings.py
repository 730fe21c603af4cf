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
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._jax import loops
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.elimination import eliminate
from .._numerics.factors import rounding_margin
from ..densities.components import Components, DiagonalGaussian
from ..mixtures.moment_matching import collapse
from ..models.binding import observation_at
from ..models.bound_function import AbstractBoundFunction
from ..models.functions import AbstractNoisyFunction
from ..models.measurement import Measurement
from ..models.state_space import StateSpaceModel
from .singular_noise import (
    NoisyAdditive,
    general_position,
    may_be_singular,
    noise_effects,
    rank_tolerance,
)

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
        # Binding reads any refs that h closes over, which JAX cannot differentiate in a branch.
        bound = observation_at(model, u, belief.dtype, measurement)
        sensor, local = bound.localized(lax.stop_gradient(belief))
        columns = la.concatenate([local.means[:, None], local.factors], 1)

        def corrections() -> Array:
            # A column is stretched to the size of the state, so that h's own rounding is small.
            scales = jnp.where(self.magnitudes > 0, self.magnitudes, 1)[:, None, None]
            lengths = jnp.clip(jnp.max(jnp.abs(columns[:, 1:]) / scales, 0), 1e-4, 1)[None]
            points = jnp.concatenate([columns[:, :1], columns[:, :1] + columns[:, 1:] / lengths], 1)
            outputs = lax.stop_gradient(sensor.at_mean_noise(points))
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
            sizes = jnp.sum(jnp.abs(columns), 1)
            is_cancelled = jnp.sum(jnp.abs(columns + moves), 1) < 0.05 * sizes
            return jnp.where(is_cancelled[:, None], -columns, moves)

        is_unneeded = ~jnp.any(self.is_exact)
        moves = loops.cond_for_batch(is_unneeded, lambda: jnp.zeros_like(columns), corrections)
        # The factors stay triangular only to rounding, which is all that their readers need.
        factors = belief.factors + moves[:, 1:] if belief.factors.size else belief.factors
        return belief.replace(
            means=belief.space.unwrapped.plus(belief.means, moves[:, 0]), factors=factors
        )


def find_exact_readings(
    model: StateSpaceModel, belief: Components, measurement: Measurement, u: PyTree
) -> ExactReadings | None:
    """Return the noise-free combinations of a measurement; None if it plainly has none.

    `belief` is the prediction. Scans in clutter and points of a manifold are not examined. Nor is
    an ensemble with no more members than states, whose covariance is singular whatever it knows.
    """
    observation = model.observation
    if not isinstance(observation, AbstractNoisyFunction) or type(observation) is NoisyAdditive:
        return None
    d = belief.dimension
    if not belief.factors.size and belief.batch_shape[0] <= d:
        return None
    belief = lax.stop_gradient(belief)
    sensor = observation_at(model, u, belief.dtype, measurement)
    if sensor.space.is_curved:
        return None
    is_singular = may_be_singular(model, sensor, belief.means[:, 0], u)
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


class _Rows(NamedTuple):
    """What h shows about the prediction N(m, P), with a row for each reading or combination.

    Attributes:
        innovations: y − h(m).
        slopes: H diag(s), by finite differences.
        spreads: h(x) − h(m) at points x in general position. That is a factor of the covariance
            that the state gives y, and also shows what no linearisation does.
    """

    innovations: Float[Array, "m 1"]
    slopes: Float[Array, "m d"]
    spreads: Float[Array, "m p"]


class _Errors(NamedTuple):
    """Bounds on what rounding leaves in each row.

    Attributes:
        values: In h. A sum's error follows the size of its terms, and not that of its value.
        residues: In the spread, from a covariance matrix that was rounded. It leaves a standard
            deviation of √ε times the others in a direction that should have none.
        readings: In a reading that agrees with its prediction.
        slopes: In the finite differences.
    """

    values: Float[Array, " m"]
    residues: Float[Array, " m"]
    readings: Float[Array, " m"]
    slopes: Float[Array, " m"]


def _examine(sensor: AbstractBoundFunction, belief: Components, is_diagonal: bool) -> ExactReadings:
    """`find_exact_readings`, from the values of h about the prediction's mean and covariance."""
    gaussian = collapse(belief)
    magnitudes = (belief.space.magnitudes(gaussian.means) + la.row_norms(gaussian.factors))[:, 0]
    sensor, gaussian = sensor.localized(gaussian)
    assert sensor.measurement is not None
    rows, errors, noises = lax.stop_gradient(_probe(sensor, gaussian, magnitudes))
    usable = sensor.measurement.observed & jnp.all(jnp.isfinite(jnp.hstack([*rows, noises])), 1)
    rows, errors, noises = jax.tree.map(
        lambda x: jnp.where(la.append_axes(usable, x.ndim), x, 0), (rows, errors, noises)
    )
    is_sensitive = jnp.any(rows.slopes != 0, 1)

    combinations = None
    if is_diagonal:
        is_noisy = noises[:, 0] > errors.values
    else:
        is_noisy, combinations, rows, errors = _eliminate_noise(noises, rows, errors)
    # If the state's spread is lost in the mean's rounding along with the noise, then neither is 0.
    # The precision is too low for the model, which has a warning of its own.
    left = la.row_norms(_combine(combinations, noises))
    residue_of_noise = rank_tolerance(len(left), left.dtype) * la.row_norms(noises)
    is_exact = usable & ~is_noisy & (left <= errors.residues + residue_of_noise)

    # A residue is told from a true variance by a reading that does not deviate at all.
    is_as_predicted = jnp.abs(rows.innovations[:, 0]) <= errors.values
    floors = errors.values + jnp.where(is_as_predicted, errors.residues, 0)
    floors = jnp.where(is_exact, floors, jnp.inf)
    is_informative, innovations, floors, _ = eliminate(rows.spreads, rows.innovations, floors)
    is_known = is_exact & ~is_informative
    agrees = jnp.abs(innovations[:, 0]) <= errors.readings + _AGREEMENT * floors
    return ExactReadings(
        is_exact=is_exact,
        is_redundant=is_known & agrees,
        # Where h is flat, as for a sensor in saturation, a state further off may explain a reading.
        is_contradictory=jnp.any(is_known & ~agrees & is_sensitive),
        combinations=combinations,
        magnitudes=magnitudes,
        slopes=rows.slopes,
        slope_errors=errors.slopes,
        tolerances=errors.readings,
    )


def _eliminate_noise(
    noises: Float[Array, "m q"], rows: _Rows, errors: _Errors
) -> tuple[Bool[Array, " m"], Float[Array, "m m"], _Rows, _Errors]:
    """Subtract from each reading what the earlier ones say of its noise, whose factor is `noises`.

    Returns which readings have some noise left, the combinations N, and their rows and errors.
    """
    identity = la.identity_like(noises)
    floors = errors.values + rank_tolerance(len(noises), noises.dtype) * la.row_norms(noises)
    is_noisy, combinations, floors, _ = eliminate(noises, identity, floors)
    errors = _Errors(*la.apply(jnp.abs(combinations), jnp.stack(errors, 1)).T)
    # N is inexact too, so a little of the earlier readings is left in each combination.
    earlier = la.matvec(jnp.abs(combinations - identity), la.row_norms(rows.spreads))
    errors = errors._replace(
        values=errors.values + float(jnp.finfo(noises.dtype).eps) ** 0.5 * earlier,
        readings=errors.readings + 4 * floors,
    )
    return is_noisy, combinations, _Rows(*(la.apply(combinations, x) for x in rows)), errors


def _probe(
    sensor: AbstractBoundFunction, gaussian: Components, magnitudes: Float[Array, " d"]
) -> tuple[_Rows, _Errors, Float[Array, "m q"]]:
    """Return each reading's rows and errors, and a factor of the noise's covariance.

    A diagonal noise gives its standard deviations instead, as one column.
    """
    assert sensor.measurement is not None
    d = gaussian.dimension
    eps = float(jnp.finfo(gaussian.dtype).eps)
    density = sensor.stored_noise
    count = 2 * max(d, 0 if sensor.additive else density.dimension) + 2
    factor = gaussian.factors[..., 0]
    points = gaussian.means + la.apply(factor, general_position(d, count, gaussian.dtype))
    step = eps ** (1 / 3)
    nearby = gaussian.means + step * jnp.diag(magnitudes)
    states = jnp.hstack([gaussian.means, nearby, points])
    outputs = sensor.at_mean_noise(states)
    differences = wrap(outputs[:, 1:] - outputs[:, :1], sensor.angles)
    y = _readings(sensor.measurement)
    rows = _Rows(
        innovations=wrap(y[:, None] - outputs[:, :1], sensor.angles),
        slopes=differences[:, :d] / step,
        spreads=differences[:, d:] / math.sqrt(count),
    )

    margin = rounding_margin(gaussian.dtype)
    values = margin * (la.total(jnp.abs(rows.slopes), 1) + jnp.abs(outputs[:, 0]))
    relative_stds = la.row_norms(factor) / jnp.where(magnitudes > 0, magnitudes, 1)
    residues = 8 * math.sqrt(eps) * la.matvec(jnp.abs(rows.slopes), relative_stds)
    readings = _AGREEMENT * (values + margin * jnp.abs(y)) + residues
    errors = _Errors(values, residues, readings, slopes=0.003 * la.row_norms(rows.slopes))

    if not sensor.additive:
        return rows, errors, noise_effects(sensor, points)
    if isinstance(density, DiagonalGaussian):
        return rows, errors, density.stds[:, None]
    return rows, errors, collapse(density).factors[..., 0]


def _readings(measurement: Measurement) -> Float[Array, " m"]:
    assert measurement.y is not None
    return lax.stop_gradient(jnp.where(measurement.observed, measurement.y, 0))


def _combine(combinations: Float[Array, "m m"] | None, rows: Float[Array, "m k"]) -> Array:
    return rows if combinations is None else la.apply(combinations, rows)
