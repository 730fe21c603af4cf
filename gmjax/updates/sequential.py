"""The sequential update: one sensor at a time, where each has a Gaussian-mixture noise of its own.

Updating with all m sensors at once would give each component kᵐ children, for k noise components.
Instead each component is linearised once, for all the sensors:

    yᵢ − ŷᵢ = hᵢᵀ z + rᵢ,    rᵢ ~ Σₖ πₖ N(μₖ, σₖ²)

The augmented state z is the state's offset from the component's mean, followed by the whitened
linearisation error, which the sensors share. A hypothesis is a weighted Gaussian on z, under one
of these linearisations. Each sensor in turn gives every hypothesis k children, by a scalar Kalman
update, and the children are merged back to a fixed number by moment matching.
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
from ..densities.spaces.space import Space
from ..linearization.propagate import Joint
from ..mixtures.merge import choose_groups
from ..mixtures.moment_matching import merge_groups
from ..models.measurement import Measurement


class _ScalarSensor(NamedTuple):
    """One sensor under each of p linearisations. Stacked for a scan, the sensors come first.

    Attributes:
        residuals: y − ŷ.
        slopes: h.
        prior_variances: The prior variance of hᵀ z if some σₖ is zero, and otherwise 0. It is the
            scale against which a later variance counts as rounding error.
        noise: πₖ, μₖ and σₖ².
    """

    residuals: Float[Array, " p"]
    slopes: Float[Array, "n p"]
    prior_variances: Float[Array, " p"]
    noise: SensorMixtures
    is_angle: Bool[Array, ""]
    observed: Bool[Array, ""]

    def take(self, linearizations: Int[Array, " h"]) -> "_ScalarSensor":
        return self._replace(
            residuals=take(self.residuals, linearizations),
            slopes=take(self.slopes, linearizations),
            prior_variances=take(self.prior_variances, linearizations),
        )


class _ScalarUpdate(NamedTuple):
    """The scalar Kalman update of h hypotheses w N(m, L Lᵀ), under each of k noise components.

    In whitened coordinates the sensor measures one direction u, and leaves the others as they are:

        s = ‖Lᵀ h‖²,    u = Lᵀ h / √s
        vₖ = y − ŷ − hᵀ m − μₖ,    Sₖ = s + σₖ²          innovation and its variance
        aₖ = √s vₖ / Sₖ,           cₖ = σₖ² / Sₖ         posterior mean and variance along u
        mₖ = m + aₖ L u,    Pₖ = L (I − (1 − cₖ) u uᵀ) Lᵀ,    wₖ = w πₖ N(vₖ; 0, Sₖ)

    Attributes:
        directions: u, or zero if the sensor says nothing about z.
        scaled_gains: L u, which is the Kalman gain times Sₖ / √s.
        log_likelihoods: log πₖ N(vₖ; 0, Sₖ).
        means: aₖ.
        variances: cₖ.
    """

    directions: Float[Array, "n h"]
    scaled_gains: Float[Array, "n h"]
    log_likelihoods: Float[Array, "k h"]
    means: Float[Array, "k h"]
    variances: Float[Array, "k h"]

    @staticmethod
    def of(hypotheses: Components, sensor: _ScalarSensor) -> "_ScalarUpdate":
        noise = sensor.noise
        whitened_slopes = la.total(sensor.slopes[:, None] * hypotheses.factors)
        s = la.total(whitened_slopes**2)
        # After a noiseless sensor, what a second one seems to measure is rounding error.
        is_uninformative = negligible(s, sensor.prior_variances)
        sqrt_s = jnp.sqrt(jnp.where(is_uninformative, 1, s))
        directions = jnp.where(is_uninformative[None], 0, whitened_slopes / sqrt_s[None])
        s = jnp.where(is_uninformative, 0, s)[None]

        residuals = sensor.residuals - la.total(sensor.slopes * hypotheses.means)
        innovations = residuals[None] - noise.offsets[:, None]
        innovations = jnp.where(sensor.is_angle, wrap(innovations[None], (0,))[0], innovations)
        innovation_variances = jnp.where(is_uninformative[None], 1, s + noise.variances[:, None])
        log_likelihoods = noise.weighted_log_densities(innovations, s)
        return _ScalarUpdate(
            directions=directions,
            scaled_gains=la.matvec(hypotheses.factors, directions),
            log_likelihoods=jnp.where(sensor.observed, log_likelihoods, noise.log_weights[:, None]),
            means=innovations * (sqrt_s[None] / innovation_variances),
            variances=noise.variances[:, None] / innovation_variances,
        )

    def moment_matched(self) -> "_ScalarUpdate":
        """Merge each hypothesis's k children into one. They differ only along u."""
        log_total = logsumexp(self.log_likelihoods, 0)[None]
        weights = jnp.exp(self.log_likelihoods - jnp.where(log_total == -jnp.inf, 0, log_total))
        mean = la.total(weights * self.means)[None]
        variance = la.total(weights * (self.variances + (self.means - mean) ** 2))[None]
        return self._replace(log_likelihoods=log_total, means=mean, variances=variance)

    def children(self, hypotheses: Components) -> Components:
        """Return the wₖ N(mₖ, Pₖ) as a flat mixture. Its factors are square, but not triangular.

        A Householder reflection turns one column of L into ±L u. Scaling that column by √cₖ then
        gives a factor of Pₖ without cancellation.
        """
        u = self.directions
        magnitudes = lax.stop_gradient(jnp.abs(u))
        is_largest = jnp.arange(len(u))[:, None] == jnp.argmax(magnitudes, 0)[None]
        is_pivot = is_largest & (magnitudes > 0)
        normal = u + jnp.where(is_pivot, jnp.sign(u), 0)
        scaled_normal = normal / (1 + la.total(jnp.where(is_pivot, jnp.abs(u), 0)))[None]
        factors = hypotheses.factors
        reflected = factors - la.matvec(factors, normal)[:, None] * scaled_normal[None]
        pivot_columns = self.scaled_gains[:, None] * la.safe_sqrt(self.variances)[None]
        return Components(
            hypotheses.log_weights[None] + self.log_likelihoods,
            hypotheses.means[:, None] + self.scaled_gains[:, None] * self.means[None],
            jnp.where(is_pivot[None, :, None], pivot_columns[:, None], reflected[:, :, None]),
        ).flatten()


def sequential_update(
    joint: Joint, measurement: Measurement, capacity: int | None
) -> tuple[Components, Float[Array, ""]]:
    """Return the flat posterior and the log-likelihood, taking one sensor at a time.

    There is room for `capacity` hypotheses, or for one for each component if that is more. Given
    the linearisations, the results are exact while all the children fit. If `capacity` is None, or
    there is room for only one, each component's children are merged with one another alone.
    """
    assert measurement.y is not None and joint.sensor_mixtures is not None
    noise = joint.sensor_mixtures
    joint = joint.flatten()
    prior = joint.state
    (count,) = prior.batch_shape
    size = max(count, capacity or 0)
    observed = measurement.observed

    hypotheses, slopes = _augmented_priors(joint)
    predicted, state_slopes, error_factors = joint.output
    prior_variances = la.total(la.concatenate([state_slopes, error_factors], 1) ** 2, 1)
    may_be_noiseless = jnp.any(noise.variances == 0, 1)
    sensors = _ScalarSensor(
        residuals=jnp.where(observed, measurement.y, 0)[:, None] - predicted,
        slopes=slopes,
        prior_variances=jnp.where(may_be_noiseless[:, None], lax.stop_gradient(prior_variances), 0),
        noise=noise,
        is_angle=jnp.asarray([i in joint.angles for i in range(len(observed))]),
        observed=observed,
    )

    def update_separately(hypotheses: Components, sensor: _ScalarSensor) -> tuple[Components, None]:
        return _ScalarUpdate.of(hypotheses, sensor).moment_matched().children(hypotheses), None

    def update_jointly(carry: tuple, sensor: _ScalarSensor) -> tuple[tuple, None]:
        def update() -> tuple:
            hypotheses, linearizations, log_evidence = carry
            scalar_update = _ScalarUpdate.of(hypotheses, sensor.take(linearizations))
            children = scalar_update.children(hypotheses)
            # An impossible measurement leaves the weights finite, and shows in the evidence.
            log_weights, log_likelihood = normalize_or_uniform(children.log_weights)
            children = children.replace(log_weights=log_weights)
            linearizations = jnp.repeat(linearizations, noise.offsets.shape[1])
            hypotheses, linearizations = _merge_children(children, linearizations, prior, size)
            return hypotheses, linearizations, log_evidence + log_likelihood

        return loops.cond(sensor.observed, update, lambda: carry), None

    # For each hypothesis, the component of the prior whose linearisation it uses.
    slots = jnp.arange(size, dtype=jnp.int32)
    linearizations = jnp.minimum(slots, count - 1)
    log_evidence = jnp.zeros((), prior.dtype)
    if capacity is None or size == 1:
        hypotheses, _ = loops.scan(update_separately, hypotheses, sensors)
    else:
        hypotheses = hypotheses.take(linearizations).where(slots < count)
        carry, _ = loops.scan(update_jointly, (hypotheses, linearizations, log_evidence), sensors)
        hypotheses, linearizations, log_evidence = carry

    log_weights, log_total = normalize(hypotheses.log_weights)
    posterior = _state_marginals(hypotheses.replace(log_weights=log_weights), linearizations, prior)
    return posterior, log_evidence + log_total


def _augmented_priors(joint: Joint) -> tuple[Components, Float[Array, "m n p"]]:
    """Return each component's prior on z, and the sensors' slopes h in z.

    With one component, the offset in z is the whitened ξ of x = m + L ξ. Several components need
    common coordinates in which their hypotheses can merge, so there it is x − m itself.
    """
    prior = joint.state
    _, slopes, error_factors = joint.output
    if error_factors.shape[1] > len(error_factors):
        error_factors = triangularize(error_factors)
    if prior.batch_shape == (1,):
        lower = jnp.eye(slopes.shape[1], dtype=prior.dtype)[..., None]
    else:
        d = prior.dimension
        _, coordinates, _ = row_basis(la.concatenate([prior.factors, slopes], 0), d)
        lower, slopes = jnp.split(coordinates, [d])
        # H = (H L) L⁻¹, by back substitution: an inverse would lose the thin directions of a wide
        # Gaussian. Reversing both axes of Lᵀ makes it lower-triangular.
        reversed_upper = la.transpose(la.without_zero_pivots(lower))[::-1, ::-1]
        slopes = la.transpose(la.solve_lower(reversed_upper, la.transpose(slopes)[::-1])[::-1])
    identity = jnp.eye(error_factors.shape[1], dtype=prior.dtype)[..., None]
    factors = la.block_diagonal(lower, identity)
    priors = Components(prior.log_weights, jnp.zeros_like(factors[:, 0]), factors)
    return priors, la.concatenate([slopes, error_factors], 1)


def _merge_children(
    children: Components, linearizations: Int[Array, " c"], prior: Components, size: int
) -> tuple[Components, Int[Array, " size"]]:
    """Merge the children into `size` hypotheses, and return these with their linearisations.

    The groups are chosen by the state alone. Each group takes its leader's linearisation, so its
    members' offsets are first measured from that one's mean.
    """
    if prior.batch_shape == (1,):
        d = prior.factors.shape[1]
        angles: tuple[int, ...] = ()
        origins = jnp.zeros((d, len(linearizations)), prior.dtype)
    else:
        d = prior.dimension
        angles = prior.angles
        origins = take(prior.means, linearizations)
    offsets = children.means[:d]
    factors = triangularize(lax.stop_gradient(children.factors[:d]))
    marginals = Components(children.log_weights, origins + offsets, factors, Space(angles))
    groups, leaders = choose_groups(lax.stop_gradient(marginals), size)

    own_leaders = take(leaders, groups)
    leader_offsets = take(offsets, own_leaders)
    from_leaders = wrap(origins - take(origins, own_leaders) + (offsets - leader_offsets), angles)
    children = children.replace(means=children.means.at[:d].set(leader_offsets + from_leaders))
    return merge_groups(children, groups, leaders), take(linearizations, leaders)


def _state_marginals(
    hypotheses: Components, linearizations: Int[Array, " h"], prior: Components
) -> Components:
    """Return the Gaussians on the state x that the hypotheses on z stand for."""
    is_whitened = prior.batch_shape == (1,)
    d = prior.factors.shape[1] if is_whitened else prior.dimension
    # The first column is the mean offset, and the others are its factor.
    columns = la.concatenate([hypotheses.means[:d, None], hypotheses.factors[:d]], 1)
    if is_whitened:
        columns = la.matmul(prior.factors, columns)
    means = wrap(take(prior.means, linearizations) + columns[:, 0], prior.angles)
    return Components(hypotheses.log_weights, means, triangularize(columns[:, 1:]), prior.space)
