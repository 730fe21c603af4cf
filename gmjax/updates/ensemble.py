"""The analysis step of the ensemble Kalman filter, and Gaspari-Cohn covariance localisation.

Let X and Y hold the members' deviations from their mean, in the state and in the predicted
measurement, divided by √(N − 1). With the measurement noise's covariance R:

    S = Y Yᵀ + R          innovation covariance
    K = X Yᵀ S⁻¹          Kalman gain

`ensemble_analysis` applies K without forming a covariance of the state. See Evensen, "The Ensemble
Kalman Filter: theoretical formulation and practical implementation".
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax import checks, loops
from .._numerics import linalg as la
from .._numerics.factors import positive_stds, triangularize
from .kalman import score_innovation

Positions = tuple[tuple[float, ...], ...]
"""A row of spatial coordinates for each state or sensor, as tuples so that it can be hashed."""


class Localization(eqx.Module):
    """Covariance localisation: an ensemble's correlations are tapered with distance.

    The taper is the Gaspari-Cohn function of distance / `radius` (Gaspari and Cohn, "Construction
    of correlation functions in two and three dimensions").

    Args:
        radius: The taper's half-width. It is 0.21 at this distance, and 0 from twice as far.
        sensors: The position of each sensor, of shape (m,) or (m, axes). It may be left out if
            sensor i is at state i.
        states: The position of each coordinate of the state; by default 0, 1, 2 and so on.
        period: The length after which distances wrap, as on a ring; one number, or one for each
            axis, with 0 for an axis that does not wrap.
    """

    radius: float = eqx.field(static=True)
    sensors: Positions | None = eqx.field(static=True)
    states: Positions | None = eqx.field(static=True)
    period: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, radius: float, sensors: Any = None, states: Any = None, period: Any = 0):
        periods = np.atleast_1d(checks.numeric(period, "period"))
        if checks.numeric(radius, "radius").ndim or not 0 < radius < np.inf:
            raise ValueError(f"`radius` must be a positive number; got {radius}.")
        if periods.ndim > 1 or not np.all((periods >= 0) & (periods < np.inf)):
            raise ValueError(f"`period` must be finite and not negative; got {period}.")
        self.radius = float(radius)
        self.period = tuple(periods.tolist())
        self.sensors = _as_positions(sensors, "sensors")
        self.states = _as_positions(states, "states")


def _as_positions(value: Any, name: str) -> Positions | None:
    if value is None:
        return None
    array = np.asarray(checks.numeric(value, name), float)
    if array.ndim == 1:
        array = array[:, None]
    checks.shape(array, ("n", "axes"), name)
    checks.finite(array, name)
    return tuple(map(tuple, array.tolist()))


def _state_positions(localization: Localization, d: int) -> Float[np.ndarray, "d axes"]:
    states = np.arange(d)[:, None] if localization.states is None else np.array(localization.states)
    checks.shape(states, (d, "axes"), "localization.states", ", a row for each coordinate")
    if len(localization.period) not in (1, states.shape[1]):
        raise ValueError("`localization.period` must be one number, or one for each axis.")
    return states


def gaspari_cohn(z: np.ndarray) -> np.ndarray:
    """Return the Gaspari-Cohn taper at z = distance / radius.

    It is a correlation function of compact support, and piecewise rational:

        −z⁵/4 + z⁴/2 + 5z³/8 − 5z²/3 + 1                     for z ≤ 1
        z⁵/12 − z⁴/2 + 5z³/8 + 5z²/3 − 5z + 4 − 2/(3z)       for 1 < z < 2
        0                                                    for z ≥ 2
    """
    z = np.minimum(z, 2)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


def tapers_among_states(localization: Localization, d: int) -> Float[np.ndarray, "d d"]:
    """Return the taper between each two coordinates of the state, as a correlation matrix.

    On a short ring the tapers are not quite positive semi-definite. So negative eigenvalues are
    raised to zero, and the diagonal is scaled back to one.
    """
    states = _state_positions(localization, d)
    period = np.array(localization.period)
    separations = np.abs(states[:, None] - states[None]) % np.where(period > 0, period, np.inf)
    separations = np.where(period > 0, np.minimum(separations, period - separations), separations)
    tapers = gaspari_cohn(np.linalg.norm(separations, axis=2) / localization.radius)
    values, vectors = np.linalg.eigh(tapers)
    tapers = vectors * np.maximum(values, 0) @ vectors.T
    return tapers / np.sqrt(np.outer(np.diag(tapers), np.diag(tapers)))


@functools.lru_cache(maxsize=4)
def _sensor_neighbors(
    localization: Localization, d: int, m: int
) -> tuple[Int[np.ndarray, "m p"], Float[np.ndarray, "m p"]]:
    """Return each sensor's p nearest states and sensors, and their tapers.

    States are numbered first, and then sensors. p is large enough to hold every taper above zero.
    """
    from scipy.spatial import KDTree

    states = _state_positions(localization, d)
    if localization.sensors is None and m != d:
        raise ValueError(
            f"`localization` must say where the {m} sensors are among the {d} states: use "
            "gm.Localization(radius, sensors=positions)."
        )
    sensors = states if localization.sensors is None else np.array(localization.sensors)
    checks.shape(sensors, (m, states.shape[1]), "localization.sensors", ", a row for each sensor")
    period = np.broadcast_to(localization.period, states.shape[1])
    positions = np.vstack([states, sensors]).astype(float)
    wrapped = (positions - positions.min(0)) % np.where(period > 0, period, 1)
    positions = np.where(period > 0, wrapped, positions)
    tree = KDTree(positions, boxsize=period if period.any() else None)
    support = 2 * localization.radius * (1 - 1e-9)
    count = tree.query_ball_point(positions[d:], support, return_length=True).max()
    distances, neighbors = tree.query(positions[d:], list(range(1, count + 1)))
    return neighbors.astype(np.int32), gaspari_cohn(distances / localization.radius)


class EnsembleFactors(NamedTuple):
    """Factors of the joint covariance of state and measurement. Missing sensors have zero rows.

    Attributes:
        states: X.
        outputs: Y.
        noise: A factor of R or, if the sensors are independent, their standard deviations.
        observed: Which sensors gave a measurement.
    """

    states: Float[Array, "d n"]
    outputs: Float[Array, "m n"]
    noise: Float[Array, "m *q"]
    observed: Bool[Array, " m"]


def ensemble_analysis(
    factors: EnsembleFactors, innovations: Float[Array, "m k"], localization: Localization | None
) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
    """Return the increment K v and log N(v; 0, S), for each column v of `innovations`."""
    if localization is not None:
        return _serial_analysis(factors, innovations, localization)
    are_independent = factors.noise.ndim == 1
    if are_independent and len(innovations) > factors.states.shape[1]:
        return _analysis_in_ensemble_space(factors, innovations)
    return _analysis_in_measurement_space(factors, innovations)


def _analysis_in_measurement_space(
    factors: EnsembleFactors, innovations: Float[Array, "m k"]
) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
    """Compute K v = X (S^−½ Y)ᵀ (S^−½ v), where S^½ is the triangular factor of [Y R^½]."""
    states, outputs, noise, observed = factors
    d, num_members = states.shape
    m = len(outputs)
    noise_factor = jnp.diag(noise) if noise.ndim == 1 else noise
    innovation_factor = triangularize(la.concatenate([outputs, noise_factor], 1)[..., None], m)
    whitened, log_likelihoods = score_innovation(innovation_factor, innovations, observed)
    whitened_outputs = la.solve_lower(la.without_zero_pivots(innovation_factor)[..., 0], outputs)
    # The two orders of the product differ only in their cost.
    if m > num_members and m >= d:
        return _dot(states, _dot(whitened_outputs.T, whitened)), log_likelihoods
    return _dot(_dot(states, whitened_outputs.T), whitened), log_likelihoods


def _analysis_in_ensemble_space(
    factors: EnsembleFactors, innovations: Float[Array, "m k"]
) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
    """Compute K v for more independent sensors than members, in time linear in the sensors.

    With Y and v whitened by the diagonal R^½, the Woodbury identity gives

        L Lᵀ = I + Yᵀ Y,    a = (L Lᵀ)⁻¹ Yᵀ v,    K v = X a
        vᵀ S⁻¹ v = ‖v − Y a‖² + ‖a‖²,    det S^½ = det R^½ · det L
    """
    states, outputs, noise, observed = factors
    noise_stds = positive_stds(noise, outputs)
    outputs = outputs / noise_stds[:, None]
    innovations = innovations / noise_stds[:, None]
    identity = jnp.eye(states.shape[1], dtype=states.dtype)
    lower = triangularize(la.concatenate([outputs.T, identity], 1))
    inverse = la.inverse_lower(lower)
    coefficients = _dot(inverse.T, _dot(_dot(inverse, outputs.T), innovations))
    residuals = innovations - _dot(outputs, coefficients)
    nis = jnp.sum(residuals**2, 0) + jnp.sum(coefficients**2, 0)
    log_det_factor = jnp.sum(jnp.log(noise_stds)) + jnp.sum(jnp.log(la.diagonal(lower)))
    return _dot(states, coefficients), _log_likelihoods(nis, log_det_factor, observed)


def _serial_analysis(
    factors: EnsembleFactors, innovations: Float[Array, "m k"], localization: Localization
) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
    """Compute a localised K v for independent sensors, by taking them one at a time.

    Each sensor i updates only its neighbours j, among the states and the sensors alike. Let zⱼ be
    row j of X stacked on Y, Δⱼ its increment so far, τᵢⱼ the taper, and σᵢ² the noise's variance:

        s = ‖zᵢ‖² + σᵢ²                        innovation variance
        kⱼ = τᵢⱼ zⱼ · zᵢ / s                   localised Kalman gain
        Δⱼ ← Δⱼ + kⱼ (vᵢ − Δᵢ)
        zⱼ ← zⱼ − kⱼ zᵢ / (1 + σᵢ / √s)        Potter's square-root update

    See Whitaker and Hamill, "Ensemble data assimilation without perturbed observations".
    """
    states, outputs, noise_stds, observed = factors
    d, n = states.shape
    m, num_columns = innovations.shape
    neighbors, tapers = _sensor_neighbors(localization, d, m)
    # Row j holds zⱼ in its first n columns, and then Δⱼ for each column of `innovations`.
    table = jnp.pad(jnp.concatenate([states, outputs]), [(0, 0), (0, num_columns)])

    def assimilate(table: Array, sensor: tuple) -> tuple[Array, tuple]:
        i, neighbors, tapers, noise_std, innovation = sensor
        rows = table[jnp.concatenate([i[None], neighbors])]
        z = rows[0, :n]
        innovation = innovation - rows[0, n:]
        s = jnp.sum(z**2) + noise_std**2
        sqrt_s = jnp.sqrt(jnp.where(s > 0, s, 1))
        gains = tapers * jnp.sum(rows[1:, :n] * z[None], 1) / sqrt_s**2
        change = jnp.concatenate([-z / (1 + noise_std / sqrt_s), innovation])
        table = table.at[neighbors].add(gains[:, None] * change[None], unique_indices=True)
        return table, (innovation / sqrt_s, sqrt_s)

    sensors = (
        d + jnp.arange(m, dtype=jnp.int32),
        jnp.asarray(neighbors),
        jnp.asarray(tapers, noise_stds.dtype),
        noise_stds,
        innovations,
    )
    table, (whitened, innovation_stds) = loops.scan(assimilate, table, sensors)
    nis = jnp.sum(whitened**2, 0)
    return table[:d, n:], _log_likelihoods(nis, jnp.sum(jnp.log(innovation_stds)), observed)


def _log_likelihoods(nis: Array, log_det_factor: Array, observed: Array) -> Array:
    """Return log N(v; 0, S) over the observed entries, from vᵀ S⁻¹ v and log det S^½."""
    count = jnp.sum(observed, dtype=nis.dtype)
    return -nis / 2 - log_det_factor - count * math.log(math.tau) / 2


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
