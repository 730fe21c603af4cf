"""The Kalman update where each sensor has a mixture noise of its own: one sensor at a time.

Each component's line is fitted once, for all sensors. A hypothesis is a Gaussian on the argument z
of some line. Each sensor turns it into one for each term of the noise, and then all are merged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax import loops
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import negligible, row_basis, take, triangularize
from .._numerics.weights import logsumexp, normalize, normalize_or_uniform
from ..densities.components import Components, SensorMixtures
from ..linearization.propagate import Joint
from ..mixtures.merge import choose_groups
from ..mixtures.moment_matching import merge_groups
from ..models.measurement import Measurement


class _Sensor(NamedTuple):
    """For each of the p lines, miss = slope · z + noise.

    `reach` is the prior variance of slope · z if the sensor may be perfect, and otherwise 0.
    """

    misses: Float[Array, " p"]
    slopes: Float[Array, "n p"]
    reach: Float[Array, " p"]
    sensor_mixtures: SensorMixtures
    is_angle: Bool[Array, ""]
    observed: Bool[Array, ""]


class _Reading(NamedTuple):
    """What one sensor does to h hypotheses, under each of its k terms.

    Attributes:
        axes: The unit vector that it reads, in each one's whitened coordinates.
        reaches: How far z moves for a unit step along that.
        moves: The posterior's mean along it.
        shares: The posterior's variance along it.
    """

    axes: Float[Array, "n h"]
    reaches: Float[Array, "n h"]
    scores: Float[Array, "k h"]
    moves: Float[Array, "k h"]
    shares: Float[Array, "k h"]

    @staticmethod
    def of(pool: Components, sensor: _Sensor) -> "_Reading":
        along = la.total(sensor.slopes[:, None] * pool.factors)
        spread = la.total(along**2)
        # After a perfect sensor, what a second one seems to read is rounding.
        is_blind = negligible(spread, sensor.reach)
        width = jnp.sqrt(jnp.where(is_blind, 1, spread))
        axes = jnp.where(is_blind[None], 0, along / width[None])
        spread, (_, offsets, variances) = (
            jnp.where(is_blind, 0, spread)[None],
            sensor.sensor_mixtures,
        )
        residuals = (sensor.misses - la.total(sensor.slopes * pool.means))[None] - offsets[:, None]
        residuals = jnp.where(sensor.is_angle, wrap(residuals[None], (0,))[0], residuals)
        scores = sensor.sensor_mixtures.scores(residuals, spread)
        scores = jnp.where(sensor.observed, scores, sensor.sensor_mixtures.log_weights[:, None])
        totals = jnp.where(is_blind[None], 1, spread + variances[:, None])
        moves, shares = residuals * (width[None] / totals), variances[:, None] / totals
        return _Reading(axes, la.matvec(pool.factors, axes), scores, moves, shares)

    def applied(self, pool: Components) -> Components:
        """With a batch axis for the terms. The factors are square, but not triangular."""
        # A reflection gives the axis a column of its own, which shrinks without cancellation.
        sizes = lax.stop_gradient(jnp.abs(self.axes))
        is_own = (jnp.arange(len(sizes))[:, None] == jnp.argmax(sizes, 0)[None]) & (sizes > 0)
        normal = self.axes + jnp.where(is_own, jnp.sign(self.axes), 0)
        scaled = normal / (1 + la.total(jnp.where(is_own, jnp.abs(self.axes), 0)))[None]
        rest = pool.factors - la.matvec(pool.factors, normal)[:, None] * scaled[None]
        kept = self.reaches[:, None] * la.safe_sqrt(self.shares)[None]
        return Components(
            pool.log_weights[None] + self.scores,
            pool.means[:, None] + self.reaches[:, None] * self.moves[None],
            jnp.where(is_own[None, :, None], kept[:, None], rest[:, :, None]),
        )

    def matched(self) -> "_Reading":
        """One term in place of each hypothesis's k, with their moments."""
        score = logsumexp(self.scores, 0)[None]
        weights = jnp.exp(self.scores - jnp.where(score == -jnp.inf, 0, score))
        move = la.total(weights * self.moves)[None]
        share = la.total(weights * (self.shares + (self.moves - move) ** 2))[None]
        return self._replace(scores=score, moves=move, shares=share)


def _lines(joint: Joint) -> tuple[Components, Float[Array, "m n p"]]:
    """The priors of z, and the slopes in z. It is the state's shift, and then the bends.

    The bends are what the line overlooks; the sensors share them. One component's shift is
    whitened. Several need common coordinates, in which their hypotheses can merge.
    """
    (_, slopes, bends), state = joint.output, joint.state
    bends = triangularize(bends) if bends.shape[1] > len(bends) else bends
    lower = jnp.eye(slopes.shape[1], dtype=state.dtype)[..., None]
    if state.batch_shape != (1,):
        d = state.dimension
        lower, slopes = jnp.split(row_basis(la.concatenate([state.factors, slopes], 0), d)[1], [d])
        # By substitution, since an inverse would lose the thin directions of a wide Gaussian.
        flipped = la.transpose(la.without_zero_pivots(lower))[::-1, ::-1]
        slopes = la.transpose(la.solve_lower(flipped, la.transpose(slopes)[::-1])[::-1])
    factors = la.block_diagonal(lower, jnp.eye(bends.shape[1], dtype=state.dtype)[..., None])
    priors = Components(state.log_weights, jnp.zeros_like(factors[:, 0]), factors)
    return priors, la.concatenate([slopes, bends], 1)


def _merged(
    children: Components, lines: Int[Array, " c"], state: Components, size: int
) -> tuple[Components, Int[Array, " size"]]:
    """Groups are chosen by the state alone, and each goes on along its leader's line."""
    is_whitened = state.batch_shape == (1,)
    d, angles = (state.factors.shape[1], ()) if is_whitened else (state.dimension, state.angles)
    origins = jnp.zeros((d, len(lines)), state.dtype) if is_whitened else take(state.means, lines)
    shifts, rows = children.means[:d], triangularize(lax.stop_gradient(children.factors[:d]))
    view = Components(children.log_weights, origins + shifts, rows, angles)
    groups, leaders = choose_groups(lax.stop_gradient(view), size)
    own = take(leaders, groups)
    apart = wrap(origins - take(origins, own) + (shifts - take(shifts, own)), angles)
    means = children.means.at[:d].set(take(shifts, own) + apart)
    return merge_groups(children.replace(means=means), groups, leaders), take(lines, leaders)


def sequential_update(
    joint: Joint, measurement: Measurement, capacity: int | None
) -> tuple[Components, Float[Array, ""]]:
    """The flat posterior and the log-likelihood, which are exact while the hypotheses fit.

    There is room for `capacity` of them, or for one for each component if that is more. With None,
    or room for one, each component only merges its own.
    """
    assert measurement.y is not None and joint.sensor_mixtures is not None
    terms, joint = joint.sensor_mixtures, joint.flatten()
    state, (count,), observed = joint.state, joint.state.batch_shape, measurement.observed
    size = max(count, capacity or 0)
    priors, slopes = _lines(joint)
    reach = la.total(la.concatenate(list(joint.output[1:]), 1) ** 2, 1)
    sensors = _Sensor(
        jnp.where(observed, measurement.y, 0)[:, None] - joint.output.mean,
        slopes,
        jnp.where(jnp.any(terms.variances == 0, 1)[:, None], lax.stop_gradient(reach), 0),
        terms,
        jnp.asarray([i in joint.angles for i in range(len(observed))]),
        observed,
    )

    def alone(pool: Components, sensor: _Sensor) -> tuple[Components, None]:
        return _Reading.of(pool, sensor).matched().applied(pool).flatten(), None

    def together(carry: tuple, sensor: _Sensor) -> tuple[tuple, None]:
        def take_in() -> tuple:
            pool, lines, evidence = carry
            misses, slopes, reach = (take(x, lines) for x in sensor[:3])
            own = sensor._replace(misses=misses, slopes=slopes, reach=reach)
            children = _Reading.of(pool, own).applied(pool).flatten()
            # An impossible reading leaves the weights finite; the evidence tells of it.
            log_weights, score = normalize_or_uniform(children.log_weights)
            lines = jnp.repeat(lines, terms.offsets.shape[1])
            merged = _merged(children.replace(log_weights=log_weights), lines, state, size)
            return *merged, evidence + score

        return loops.cond(sensor.observed, take_in, lambda: carry), None

    slots = jnp.arange(size, dtype=jnp.int32)
    lines, evidence = jnp.minimum(slots, count - 1), jnp.zeros((), state.dtype)
    if capacity is None or size == 1:
        pool = loops.scan(alone, priors, sensors)[0]
    else:
        pool = priors.take(lines)
        pool = pool.replace(log_weights=jnp.where(slots < count, pool.log_weights, -jnp.inf))
        pool, lines, evidence = loops.scan(together, (pool, lines, evidence), sensors)[0]
    log_weights, rest = normalize(pool.log_weights)
    rank = state.factors.shape[1] if count == 1 else state.dimension
    columns = la.concatenate([pool.means[:rank, None], pool.factors[:rank]], 1)
    columns = la.matmul(state.factors, columns) if count == 1 else columns
    means = wrap(take(state.means, lines) + columns[:, 0], state.angles)
    posterior = Components(log_weights, means, triangularize(columns[:, 1:]), state.angles)
    return posterior, evidence + rest
