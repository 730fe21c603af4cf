"""A linear model with two sensors, and its gated Kalman filter and smoother in plain NumPy."""

import functools
from typing import NamedTuple

import numpy as np
from manifold_models import covariance
from scipy.stats import chi2, multivariate_normal

import gmjax as gm

_rng = np.random.default_rng(5)
F = 0.8 * np.eye(3) + 0.15 * _rng.normal(size=(3, 3))
H = {"fix": _rng.normal(size=(2, 3)), "speed": _rng.normal(size=(1, 3))}
R = {"fix": covariance(2, 0.3, 1), "speed": covariance(1, 0.2, 2)}
START, PRIOR, Q = np.array([1.0, -1.0, 0.5]), covariance(3, 1, 3), covariance(3, 0.3, 4)
PROBABILITY, MAX_REJECTIONS = 0.99, 2


def move(x, u):
    return F.astype(x.dtype) @ x + u["push"]


def fix(x, u):
    return H["fix"].astype(x.dtype) @ x + u["offset"]


def speed(x, u):
    return H["speed"].astype(x.dtype) @ x


def model(dtype=np.float64, is_gated=True, **changed):
    sensor = gm.Additive(fix, R["fix"])
    sensors = {
        "speed": gm.Additive(speed, R["speed"]),
        "fix": gm.Gated(sensor, PROBABILITY, MAX_REJECTIONS) if is_gated else sensor,
    }
    prior = gm.gaussian(START.astype(dtype), PRIOR.astype(dtype))
    return gm.StateSpaceModel(prior, gm.Additive(move, Q), sensors | changed)


@functools.cache
def data(seed=0, steps=24, has_outliers=True):
    """Readings with silences, a missing entry, a lone outlier and a run of three; and inputs.

    Without outliers the noises are halved, so that no reading is near the edge of a gate.
    """
    shrink = 1 if has_outliers else 0.25
    rng = np.random.default_rng(seed)
    inputs = {"push": rng.normal(size=(steps, 3)), "offset": rng.normal(size=steps)}
    x, ys = rng.multivariate_normal(START, PRIOR), {name: [] for name in H}
    for push, offset in zip(*inputs.values(), strict=True):
        x = rng.multivariate_normal(F @ x + push, shrink * Q)
        for name in H:
            ys[name].append(
                rng.multivariate_normal(H[name] @ x + offset * (name == "fix"), shrink * R[name])
            )
    ys = {name: np.array(rows) for name, rows in ys.items()}
    ys["fix"][[2, 9, 14]] = ys["fix"][7, 1] = ys["speed"][::3] = np.nan
    if has_outliers:
        ys["fix"][[4, 12, 13, 15]] += [9, -7]
    return ys, inputs


class Reference(NamedTuple):
    means: np.ndarray
    covariances: np.ndarray
    log_likelihoods: np.ndarray
    rejected: np.ndarray
    reopened: np.ndarray
    nis: dict

    def smoothed(self, inputs, last):
        """The Rauch-Tung-Striebel means and covariances of the rows up to `last`."""
        means, covariances = self.means[: last + 1].copy(), self.covariances[: last + 1].copy()
        for t in reversed(range(last)):
            ahead = F @ covariances[t] @ F.T + Q
            gain = covariances[t] @ F.T @ np.linalg.inv(ahead)
            means[t] += gain @ (means[t + 1] - F @ means[t] - inputs["push"][t + 1])
            covariances[t] += gain @ (covariances[t + 1] - ahead) @ gain.T
        return means, covariances


def reference(ys, inputs, is_gated=True):
    x, p, count, rows, squares = START, PRIOR, 0, [], {name: [] for name in ys}
    for t, push in enumerate(inputs["push"]):
        x, p, total, rejected, reopened = F @ x + push, F @ p @ F.T + Q, 0.0, False, False
        for name in sorted(ys):
            used = ~np.isnan(ys[name][t])
            h = H[name][used]
            innovation = ys[name][t][used] - h @ x - inputs["offset"][t] * (name == "fix")
            s = h @ p @ h.T + R[name][used][:, used]
            square = innovation @ np.linalg.inv(s) @ innovation
            squares[name].append(square)
            if not used.any():
                continue
            edge = chi2.ppf(PROBABILITY, used.sum())
            if is_gated and name == "fix" and square > edge:
                at_edge = multivariate_normal.logpdf(innovation * (edge / square) ** 0.5, cov=s)
                total += at_edge + (used.sum() + 1) / 2 * np.log(edge / square)
                rejected, reopened, count = (
                    count < MAX_REJECTIONS,
                    count >= MAX_REJECTIONS,
                    count + 1,
                )
                if rejected:
                    continue
            else:
                total += multivariate_normal.logpdf(innovation, cov=s)
                count *= name != "fix"
            gain = p @ h.T @ np.linalg.inv(s)
            x, p = x + gain @ innovation, p - gain @ s @ gain.T
        rows.append((x, p, total, rejected, reopened))
    return Reference(*map(np.array, zip(*rows, strict=True)), squares)


def row(tree, t):
    return {name: x[t] for name, x in tree.items()}
