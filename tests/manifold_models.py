"""Models on manifolds, and an error-state Kalman filter and smoother in NumPy and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import gmjax as gm

DT = 0.3


def covariance(size, scale, seed):
    factor = np.random.default_rng(seed).normal(size=(size, size + 3))
    return scale**2 * factor @ factor.T / (size + 3)


def turn(x, u):
    return x | {"R": x["R"] @ gm.SO3.exp((u["rate"] - x["bias"]) * DT)}


def see(x, u):
    return x["R"].inverse() @ u["direction"] + x["bias"] / 10


PRIOR = covariance(6, 0.15, 0)
PROCESS = {"R": covariance(3, 0.05, 1), "bias": 1e-4}
SENSOR = covariance(3, 0.1, 2)
START = np.array([2.0, -1.5, 1.6]), np.array([0.1, -0.2, 0.05])  # nearly half a turn


def attitude_model(dtype=np.float64, scale=1.0):
    """All standard deviations are multiplied by `scale`."""
    mean = {"R": gm.SO3.exp(START[0].astype(dtype)), "bias": START[1].astype(dtype)}
    return gm.StateSpaceModel(
        gm.gaussian(mean, (scale**2 * PRIOR).astype(dtype)),
        gm.Additive(turn, jax.tree.map(lambda x: scale**2 * x, PROCESS)),
        gm.Additive(see, scale**2 * SENSOR),
    )


@functools.cache
def attitude_data(steps=12, scale=1.0):
    """The states, the observations with some missing, and the inputs."""
    rng = np.random.default_rng(3)
    inputs = {name: rng.normal(size=(steps, 3)) for name in ("rate", "direction")}
    model = attitude_model(scale=scale)
    states, ys = gm.simulate(model, steps, key=jax.random.key(0), inputs=inputs)
    ys = np.array(ys)
    ys[2], ys[5, 1] = np.nan, np.nan
    return states, ys, inputs


def as_scipy(rotation):
    return Rotation.from_quat(np.array(rotation.as_xyzw(), float))


def plus(x, delta):
    return x[0] * Rotation.from_rotvec(delta[:3]), x[1] + delta[3:]


def minus(x, origin):
    return np.r_[(origin[0].inv() * x[0]).as_rotvec(), x[1] - origin[1]]


def jacobian(fn, size=6):
    return np.stack([(fn(h) - fn(-h)) / 2e-5 for h in 1e-5 * np.eye(size)], 1)


def shifted(x, delta, p):
    """x ⊕ δ, and the covariance after its reset."""
    end = plus(x, delta)
    reset = jacobian(lambda e: minus(plus(x, delta + e), end))
    return end, reset @ p @ reset.T


def numpy_smoother(ys, inputs, reads_attitude=False):
    """The filtered and the smoothed (mean, covariance) of each step, and the log-likelihood.

    With `reads_attitude`, the sensor returns the rotation itself, and `ys` are SciPy's or None.
    """
    x, p = (Rotation.from_rotvec(START[0]), START[1]), PRIOR
    q = block_diag(PROCESS["R"], PROCESS["bias"] * np.eye(3))
    filtered, predictions, total = [], [], 0.0
    for y, rate, direction in zip(ys, inputs["rate"], inputs["direction"], strict=True):

        def f(x, rate=rate):
            return x[0] * Rotation.from_rotvec((rate - x[1]) * DT), x[1]

        def h(x, direction=direction):
            return x[0].inv().apply(direction) + x[1] / 10

        transition = jacobian(lambda e, x=x: minus(f(plus(x, e)), f(x)))
        x, p = f(x), transition @ p @ transition.T + q
        predictions.append((x, p, transition))
        if reads_attitude:
            innovation = np.full(3, np.nan) if y is None else (x[0].inv() * y).as_rotvec()
            matrix = np.eye(3, 6)
        else:
            innovation, matrix = y - h(x), jacobian(lambda e, x=x: h(plus(x, e)))
        used = ~np.isnan(innovation)
        innovation, matrix = innovation[used], matrix[used]
        s = matrix @ p @ matrix.T + SENSOR[used][:, used]
        gain = p @ matrix.T @ np.linalg.inv(s)
        total -= innovation @ np.linalg.inv(s) @ innovation / 2
        total -= np.linalg.slogdet(2 * np.pi * s)[1] / 2
        x, p = shifted(x, gain @ innovation, p - gain @ s @ gain.T)
        filtered.append((x, p))
    smoothed = [filtered[-1]]
    for (x, p), (ahead, p_ahead, f) in zip(filtered[-2::-1], predictions[:0:-1], strict=True):
        later, p_later = smoothed[0]
        back = jacobian(lambda e, later=later, ahead=ahead: minus(plus(later, e), ahead))
        gain = p @ f.T @ np.linalg.inv(p_ahead)
        p = p + gain @ (back @ p_later @ back.T - p_ahead) @ gain.T
        smoothed.insert(0, shifted(x, gain @ minus(later, ahead), p))
    return filtered, smoothed, total


def differences(result, expected):
    """The largest differences in mean and covariance from a list of (mean, covariance), in sd."""
    rotations, biases = as_scipy(result.means["R"]), np.asarray(result.means["bias"])
    errors = np.array([minus((rotations[t], biases[t]), x) for t, (x, _) in enumerate(expected)])
    covariances = np.array([p for _, p in expected])
    stds = np.sqrt(np.diagonal(covariances, 0, 1, 2))
    relative = (result.covariances - covariances) / stds[:, None] / stds[:, :, None]
    return np.abs(errors / stds).max(), np.abs(relative).max()


def as_reference(result):
    rotations, biases = as_scipy(result.means["R"]), np.asarray(result.means["bias"])
    return [((rotations[t], biases[t]), np.asarray(p)) for t, p in enumerate(result.covariances)]


class MatrixRotation(gm.AbstractManifold):
    """A user's manifold: a rotation that is held as its matrix."""

    matrix: jax.Array

    def plus(self, tangent):
        return MatrixRotation(self.matrix @ gm.SO3.exp(tangent).as_matrix())

    def minus(self, other):
        return gm.SO3.from_matrix(jnp.matmul(other.matrix.T, self.matrix)).log()
