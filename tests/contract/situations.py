"""Every filter, and the linear models that try them, with answers in exact arithmetic."""

import math
from collections.abc import Callable
from decimal import Decimal, localcontext
from typing import NamedTuple

import numpy as np
import pytest
from cases import published

import gmjax as gm


class FilterCase(NamedTuple):
    """A filter for a state with given units, and what may be asked of it.

    Attributes:
        error: How far its results may be off on an easy model, in standard deviations.
        long_steps: The length of its long run, unless `--long` is given.
        is_sampled: Whether it needs the observation to have a density.
        can_jump: Whether it can find a posterior far smaller than the gaps between its parts.
        is_gaussian: Whether it keeps Gaussian tails, and so follows an outlier as far as it should.
    """

    make: Callable
    error: float
    long_steps: int = 100_000
    dimension: int = 2
    is_sampled: bool = False
    can_jump: bool = True
    is_gaussian: bool = True

    def build(self, situation):
        return self.make(situation.units)


PARTICLES = {"is_sampled": True, "can_jump": False, "is_gaussian": False}
FILTER_CASES = {
    "EKF": FilterCase(lambda _: gm.EKF(), 0),
    "UKF": FilterCase(lambda _: gm.UKF(), 0),
    "GSF": FilterCase(lambda _: gm.GSF(5), 0.4),
    "AGSF": FilterCase(lambda _: gm.AGSF(3), 0),
    "recursive": FilterCase(lambda _: gm.RecursiveAGSF(8), 0),
    "published": FilterCase(lambda _: published(100, 2, 0.9), 0.5, 20_000, is_gaussian=False),
    "bootstrap": FilterCase(lambda _: gm.BootstrapFilter(2000), 0.3, 20_000, **PARTICLES),
    "auxiliary": FilterCase(lambda _: gm.AuxiliaryFilter(2000), 0.3, 20_000, **PARTICLES),
    "progressive": FilterCase(lambda _: gm.ProgressiveFilter(2, 120), 0.2, 5000, is_sampled=True),
    "moment": FilterCase(lambda _: gm.MomentFilter(4, 2), 0.1, 1000, 1, is_sampled=True),
    "EnKF": FilterCase(lambda _: gm.EnKF(4000), 0.2, 5000),
    "EnGMF": FilterCase(lambda _: gm.EnGMF(4000, 0.7), 0.2, 2000, is_gaussian=False),
    "iterated": FilterCase(lambda _: gm.GSF(1, gm.Iterated()), 0, 20_000),
    "blob": FilterCase(
        lambda units: gm.BlobFilter(np.diag(0.6 * units**2), 12), 0.15, 20_000, can_jump=False
    ),
}


def as_parameters(names, studies=()):
    """Each filter's tests share a worker."""
    return [
        pytest.param(n, marks=[pytest.mark.xdist_group(n), *[pytest.mark.study] * (n in studies)])
        for n in names
    ]


def move(x, u):
    return u["F"] @ (x - u["origin"]) + u["origin"]


def observe(x, u):
    return u["H"] @ (x - u["origin"])


class Situation(NamedTuple):
    model: gm.StateSpaceModel
    observations: np.ndarray
    inputs: dict
    units: np.ndarray


def situation(d, dtype, steps=10, p=1.0, q=1.0, r=1.0, units=(1.0, 1.0), origin=0.0, seed=0):
    """A model with two correlated sensors. `p`, `q` and `r` scale its three covariances."""
    rng = np.random.default_rng(seed)
    units = np.array(units[:d])
    p, q = (
        scale * np.array(matrix)[:d, :d] * np.outer(units, units)
        for scale, matrix in ((p, [[1, 0.3], [0.3, 0.8]]), (q, [[0.2, -0.05], [-0.05, 0.1]]))
    )
    r = r * np.array([[0.8, 0.2], [0.2, 0.5]])
    f = np.array([[0.85, 0.25], [-0.2, 0.8]])[:d, :d] + 0.03 * rng.normal(size=(steps, d, d))
    h = np.array([[1.0, 0.4], [-0.5, 0.9]])[:, :d] + 0.1 * rng.normal(size=(steps, 2, d))
    inputs = {"F": f * np.outer(units, 1 / units), "H": h / units}
    inputs = {name: x.astype(dtype) for name, x in inputs.items()}
    inputs["origin"] = np.full((steps, d), origin, dtype)

    def draw(covariance, size):
        scales = np.sqrt(np.diag(covariance))
        correlations = (
            covariance / np.outer(scales, scales) if scales.any() else np.eye(len(scales))
        )
        return scales * (rng.normal(size=(size, len(scales))) @ np.linalg.cholesky(correlations).T)

    # However vague the prior, the truth starts near its mean, where float32 can resolve it.
    x = (0.5 + rng.normal(size=d)) * units
    observations = draw(r, steps)
    for t, noise in enumerate(draw(q, steps)):
        x = inputs["F"][t] @ x + noise
        observations[t] += inputs["H"][t] @ x
    model = gm.StateSpaceModel(
        gm.gaussian((origin + 0.5 * units).astype(dtype), p.astype(dtype)),
        gm.Additive(move, q.astype(dtype)),
        gm.Additive(observe, r.astype(dtype)),
    )
    return Situation(model, observations.astype(dtype), inputs, units)


def exact_answer(case):
    """The Kalman filter's means, covariances and log-likelihoods, worked to 60 digits."""
    exactly = np.vectorize(lambda x: Decimal(float(x)), otypes=[object])
    model, results = case.model, []
    with localcontext(prec=60):
        mean, p = exactly(model.prior.means[0]), exactly(model.prior.covariances[0])
        q, r = exactly(model.dynamics.noise), exactly(model.observation.noise)
        for t, y in enumerate(case.observations):
            f, h, origin = (exactly(np.nan_to_num(case.inputs[k][t])) for k in ("F", "H", "origin"))
            mean, p, score = f @ (mean - origin), f @ p @ f.T + q, 0.0
            # The state and the observation as one Gaussian, conditioned an entry at a time.
            mean = np.concatenate([h @ mean, mean + origin])
            p = np.block([[h @ p @ h.T + r, h @ p], [p @ h.T, p]])
            for i in np.flatnonzero(~np.isnan(y)):
                gap, variance = Decimal(float(y[i])) - mean[i], p[i, i]
                score -= float(gap**2 / variance + variance.ln()) / 2 + math.log(2 * math.pi) / 2
                mean, p = mean + p[i] * gap / variance, p - np.outer(p[i], p[i]) / variance
            mean, p = mean[2:], p[2:, 2:]
            results.append((mean.astype(float), p.astype(float), score))
    return tuple(map(np.array, zip(*results, strict=True)))
