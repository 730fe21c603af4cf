"""Small scenes whose numbers are leaves, so that tests share their compiled trackers."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.stats import multivariate_normal
from support.plain_pmb import Linear, corrected

import gmjax as gm

STEPS, PLACES, REGION = 12, 8, [(-30, 30), (-20, 20)]
PMB, PLAIN, PHD = gm.PMB(24), gm.PMB(24, exchange=False), gm.PHD(64, merge_distance=0.0)


def linear(matrix, x, u):
    return matrix.astype(x.dtype) @ x


def dense(rng, size, scale):
    root = np.eye(size) + 0.3 * rng.normal(size=(size, size))
    return scale**2 * root @ root.T


def drawn(seed, dtype=float, **changes):
    """Three states and two outputs, with every matrix dense."""
    rng = np.random.default_rng(seed)
    numbers = Linear(
        *(np.eye(3) + 0.02 * rng.normal(size=(3, 3)), dense(rng, 3, 0.3)),
        *(np.eye(2, 3) + 0.2 * rng.normal(size=(2, 3)), dense(rng, 2, 0.5)),
        *(rng.uniform(0.6, 0.95), rng.uniform(0.9, 0.99), 1 / 2400, 2.0, 0.05),
        *(rng.normal(size=3), dense(rng, 3, 1) * np.outer([8, 6, 1], [8, 6, 1])),
    )._replace(**changes)
    return model_of(numbers, dtype), numbers


def model_of(numbers, dtype=float, region=REGION):
    n = Linear(*(jnp.asarray(x, dtype) for x in numbers))
    births, sensor = gm.gaussian(n.mean, n.covariance), gm.Additive(Partial(linear, n.h), n.r)
    return gm.MultiTargetModel(
        gm.Additive(Partial(linear, n.f), n.q),
        gm.Cluttered(sensor, n.detection, n.clutter, region=region, max_detections=20),
        gm.Poisson(n.rate, births),
        n.survival,
        gm.Poisson(n.first_rate, births),
    )


def padded(scans, steps=STEPS, places=PLACES):
    rows = np.full((steps, places, 2), np.nan)
    for row, scan in zip(rows, scans, strict=False):
        row[: np.size(scan) // 2] = np.reshape(scan, (-1, 2))
    return rows


def close_pair(seed, numbers):
    """Two targets that wander within reach of each other, and one false detection a scan."""
    rng = np.random.default_rng(seed)
    states, scans = rng.normal(size=(2, 3)), []
    for _ in range(STEPS):
        states = states @ numbers.f.T + rng.multivariate_normal(np.zeros(3), numbers.q, 2)
        seen = states @ numbers.h.T + rng.multivariate_normal(np.zeros(2), numbers.r, 2)
        scans.append([*seen[rng.random(2) < 0.9], rng.uniform(-20, 20, 2)])
    return padded(scans)


def intensity(weights, means, covariances):
    """The mass and the first two moments, which no relabelling changes."""
    weights, means, covariances = (np.asarray(x, float) for x in (weights, means, covariances))
    squares = covariances + means[:, :, None] * means[:, None]
    return np.r_[weights.sum(), weights @ means, np.tensordot(weights, squares, 1).ravel()]


def intensity_at(result, step):
    return intensity(result.existence[step], result.means[step], result.covariances[step])


def over_all_associations(n, first, second):
    """The log-likelihood of two scans, and then the intensity of the targets that were detected."""

    def seen(weight, mean, covariance, y):
        likelihood = multivariate_normal.pdf(y, n.h @ mean, n.h @ covariance @ n.h.T + n.r)
        _, means, narrowed = corrected(n, mean[None], covariance[None], y[None])
        return n.detection * weight * likelihood, means[0, 0], narrowed[0]

    def moved(weight, mean, covariance):
        return n.survival * weight, n.f @ mean, n.f @ covariance @ n.f.T + n.q

    old = [moved(*seen(n.first_rate, n.mean, n.covariance, y)) for y in first]
    hidden = moved((1 - n.detection) * n.first_rate, n.mean, n.covariance), (n.rate, *n[-2:])
    total, moments = 0.0, 0.0
    for choice in itertools.product(range(-1, len(second)), repeat=len(first)):
        if len(taken := {j for j in choice if j >= 0}) < sum(j >= 0 for j in choice):
            continue
        # Each group of detections has a weight without a present target, and ways with one.
        groups = [
            (0, [seen(*track, second[j])])
            if j >= 0
            else (
                n.clutter + track[0] * (1 / n.survival - 1),
                [((1 - n.detection) * track[0], *track[1:])],
            )
            for j, track in zip(choice, old, strict=True)
        ]
        groups += [
            (n.clutter, [seen(*x, y) for x in hidden])
            for j, y in enumerate(second)
            if j not in taken
        ]
        sums = [absent + sum(way[0] for way in ways) for absent, ways in groups]
        total += np.prod(sums)
        for size, (_, ways) in zip(sums, groups, strict=True):
            moments += np.prod(sums) * intensity(*zip(*ways, strict=True)) / size
    expected = 2 * n.clutter * np.diff(REGION).prod()
    expected += n.detection * (n.first_rate + hidden[0][0] + n.rate)
    return np.log(total) - expected, moments / total
