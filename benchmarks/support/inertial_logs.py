"""The measured inertial logs: their models, and error-state EKFs for them in plain NumPy."""

from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import gmjax as gm

DEFAULT_FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"


def skew(v):
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def exp_matrix(v):
    angle, cross = np.sqrt(v @ v) + 1e-30, skew(v)
    return (
        np.eye(3) + np.sin(angle) / angle * cross + (1 - np.cos(angle)) / angle**2 * cross @ cross
    )


def error_state_update(covariance, jacobian, noise, innovation):
    """The correction, the covariance after its reset, and the log-likelihood. R comes first."""
    s = jacobian @ covariance @ jacobian.T + noise
    gain = np.linalg.solve(s, jacobian @ covariance).T
    correction = gain @ innovation
    reset = np.eye(len(covariance))
    reset[:3, :3] -= skew(correction[:3]) / 2
    covariance = reset @ (covariance - gain @ s @ gain.T) @ reset.T
    covariance = (covariance + covariance.T) / 2
    square = innovation @ np.linalg.solve(s, innovation)
    return correction, covariance, -(square + np.linalg.slogdet(2 * np.pi * s)[1]) / 2


# A hand-held unit's attitude, from its gyroscope, accelerometer and magnetometer.


def _turn(x, u):
    return x | {"R": x["R"] @ gm.SO3.exp((u["gyr"] - x["bias"]) * u["dt"])}


def _fields_in_body(x, u):
    inverse = x["R"].inverse()
    return jnp.concatenate([inverse @ u["gravity"], inverse @ u["field"]])


class AttitudeLog:
    SENSOR_VARIANCES = np.repeat([1.0, 100.0], 3)

    def __init__(self, path):
        log = np.load(path)
        self.dt, self.truth = float(log["dt"]), log["quat"].astype(float)
        self.is_scored = log["moving"].astype(bool) & ~np.isnan(self.truth).any(1)
        self.rates = log["gyr"].astype(float)
        self.readings = np.hstack([log["acc"], log["mag"]]).astype(float)
        acc, mag = np.split(self.readings[: round(1 / self.dt)].mean(0), 2)
        up = acc / np.linalg.norm(acc)
        east = np.cross(mag, up) / np.linalg.norm(np.cross(mag, up))
        self.start = np.stack([east, np.cross(up, east), up])
        self.gravity, self.field = self.start @ acc, self.start @ mag

    def problem(self, dtype=np.float64):
        """The model, the observations and the inputs."""
        mean = {"R": gm.SO3.from_matrix(self.start.astype(dtype)), "bias": np.zeros(3, dtype)}
        model = gm.StateSpaceModel(
            gm.gaussian(mean, {"R": 0.05**2, "bias": 0.01**2}),
            gm.Additive(_turn, {"R": 1e-6 * self.dt, "bias": 1e-10 * self.dt}),
            gm.Additive(_fields_in_body, self.SENSOR_VARIANCES),
        )
        constants = {"dt": self.dt, "gravity": self.gravity, "field": self.field}
        inputs = {k: np.repeat([x], len(self.rates), 0) for k, x in constants.items()}
        return model, self.readings.astype(dtype), inputs | {"gyr": self.rates}

    def numpy_ekf(self):
        """The attitudes' matrices."""
        r, bias, dt, rows = self.start, np.zeros(3), self.dt, []
        p = np.diag(np.repeat([0.05**2, 0.01**2], 3))
        q, noise = np.diag(np.repeat([1e-6, 1e-10], 3)) * dt, np.diag(self.SENSOR_VARIANCES)
        f, h = np.eye(6), np.zeros((6, 6))
        for rate, y in zip(self.rates, self.readings, strict=True):
            turn = exp_matrix((rate - bias) * dt)
            r = r @ turn
            f[:3, :3], f[:3, 3:] = turn.T, -dt * (np.eye(3) - skew(rate - bias) * dt / 2)
            gravity, field = r.T @ self.gravity, r.T @ self.field
            h[:, :3] = np.vstack([skew(gravity), skew(field)])
            innovation = y - np.r_[gravity, field]
            step, p, _ = error_state_update(f @ p @ f.T + q, h, noise, innovation)
            r, bias = r @ exp_matrix(step[:3]), bias + step[3:]
            rows.append(r)
        return np.array(rows)

    def rmse(self, matrices):
        """In degrees, over the rows in motion."""
        scored = self.is_scored[: len(matrices)]
        truth = Rotation.from_quat(np.roll(self.truth[: len(matrices)][scored], -1, 1))
        errors = truth.inv() * Rotation.from_matrix(np.asarray(matrices, float)[scored])
        return np.degrees(np.sqrt(np.mean(errors.magnitude() ** 2)))


# A car's inertial unit, with satellite fixes of its position.

NOISE_DENSITIES = {"R": 3e-3**2, "acc_bias": 1e-3**2, "gyr_bias": 1e-5**2, "p": 0.0, "v": 2e-2**2}
"""Each part's variance per second."""
FIX_VARIANCE = 0.05**2


def _strapdown(x, u):
    dt = u["dt"]
    a = x["R"] @ (u["acc"] - x["acc_bias"]) - u["g"] * jnp.array([0, 0, 1], dt.dtype)
    return x | {
        "R": x["R"] @ gm.SO3.exp((u["gyr"] - x["gyr_bias"]) * dt),
        "p": x["p"] + x["v"] * dt + a * dt**2 / 2,
        "v": x["v"] + a * dt,
    }


def _position(x, u):
    return x["p"]


class Stretch(NamedTuple):
    """Some rows of the drive. `withheld` holds the fixes that the filter does not get."""

    inputs: dict
    fixes: np.ndarray
    withheld: np.ndarray

    def error(self, positions):
        """The horizontal RMS error at the withheld fixes."""
        squares = np.sum((np.asarray(positions) - self.withheld)[:, :2] ** 2, 1)
        return np.sqrt(np.mean(squares[~np.isnan(self.withheld[:, 0])]))


class Drive:
    def __init__(self, path):
        self.log = {name: np.asarray(x, float) for name, x in np.load(path).items()}
        self.dt, self.rows = float(self.log["dt"][-1]), self.log["fix_row"].astype(int)
        self.rate = round(1 / self.dt)

    def first_row(self, second):
        """The row after the first fix from this time on."""
        return self.rows[np.searchsorted(self.rows + 1, second * self.rate)] + 1

    def prior(self, second, heading, heading_std=0.26):
        first = self.first_row(second)
        x, y, z = self.log["acc"][first : first + self.rate].mean(0)
        angles = [heading, np.arctan2(-x, np.hypot(y, z)), np.arctan2(y, z)]
        matrix = Rotation.from_euler("ZYX", angles).as_matrix()
        (index,) = np.flatnonzero(self.rows == first - 1)
        mean = {"R": gm.SO3.from_matrix(matrix), "acc_bias": np.zeros(3), "gyr_bias": np.zeros(3)}
        mean |= {
            "p": self.log["fix_pos"][index],
            "v": self.log["fix_vel"][index : index + 4].mean(0),
        }
        attitude = matrix.T @ np.diag([0.1**2, 0.1**2, heading_std**2]) @ matrix
        variances = {"R": attitude, "acc_bias": 0.2**2, "gyr_bias": 0.005**2, "p": 0.05**2, "v": 1}
        return gm.gaussian(mean, variances)

    def model(self, prior, densities=NOISE_DENSITIES, fix_variance=FIX_VARIANCE):
        noise = {name: density * self.dt for name, density in densities.items()}
        dynamics = gm.Additive(_strapdown, noise)
        return gm.StateSpaceModel(prior, dynamics, gm.Additive(_position, fix_variance))

    def stretch(self, second, duration, is_outage):
        """One fix a second is given, unless `is_outage` of its time since the stretch began."""
        first = self.first_row(second)
        rows = np.arange(len(self.log["acc"]))[first:][: duration * self.rate]
        positions = np.full((len(self.log["acc"]), 3), np.nan)
        positions[self.rows] = self.log["fix_pos"]
        steps = rows + 1 - first
        is_out = is_outage(steps / self.rate)[:, None]
        is_given = (steps % self.rate == 0)[:, None] & ~is_out
        inputs = {name: self.log[name][rows] for name in ("gyr", "acc", "dt")}
        inputs["g"] = np.full(len(rows), self.log["g"])
        fixes, withheld = (np.where(x, positions[rows], np.nan) for x in (is_given, is_out))
        return Stretch(inputs, fixes, withheld)

    def with_outages(self):
        """The whole drive, without fixes for 15 s in every 45 from second 60."""
        return self.stretch(0, 10_000, lambda t: (t >= 60) & ((t - 60) % 45 < 15))

    def numpy_ekf(self, prior, stretch):
        """The positions and the log-likelihood. The parts are in the order of their names."""
        mean, p = prior.mean(), np.asarray(prior.covariance())
        r = np.asarray(mean["R"].as_matrix())
        x = np.concatenate([mean[name] for name in ("acc_bias", "gyr_bias", "p", "v")])
        dt, gravity = self.dt, np.array([0, 0, self.log["g"]])
        q = np.diag(np.repeat(list(NOISE_DENSITIES.values()), 3)) * dt
        f, h, noise = np.eye(15), np.eye(15)[9:12], FIX_VARIANCE * np.eye(3)
        f[:3, 6:9], f[9:12, 12:] = -dt * np.eye(3), dt * np.eye(3)
        positions, total = np.empty_like(stretch.fixes), 0.0
        data = zip(stretch.inputs["gyr"], stretch.inputs["acc"], stretch.fixes, strict=True)
        for t, (rate, force, y) in enumerate(data):
            force, turn = force - x[:3], exp_matrix((rate - x[3:6]) * dt)
            a = r @ force - gravity
            f[:3, :3] = turn.T
            f[12:, :3], f[12:, 3:6] = -r @ skew(force) * dt, -r * dt
            f[9:12, :6] = f[12:, :6] * (dt / 2)
            x[6:9] += (x[9:] + a * (dt / 2)) * dt
            x[9:] += a * dt
            r, p = r @ turn, f @ p @ f.T + q
            if y[0] == y[0]:
                step, p, log_likelihood = error_state_update(p, h, noise, y - x[6:9])
                r, x, total = r @ exp_matrix(step[:3]), x + step[3:], total + log_likelihood
            positions[t] = x[6:9]
        return positions, total
