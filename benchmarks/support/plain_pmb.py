"""The track-oriented PMB filter in vectorised NumPy, for linear models and one birth Gaussian.

Association is by belief propagation, and each track's hypotheses become one Gaussian.
"""

from typing import NamedTuple

import numpy as np


class Linear(NamedTuple):
    f: np.ndarray
    q: np.ndarray
    h: np.ndarray
    r: np.ndarray
    detection: float
    survival: float
    clutter: float
    first_rate: float
    rate: float
    mean: np.ndarray
    covariance: np.ndarray

    @staticmethod
    def of(model):
        """The numbers of a linear `gm.MultiTargetModel`, whose two Poissons share their density."""
        form, births = model.observation, model.birth.density
        axes = np.eye(births.means.shape[1])
        numbers = (
            *(np.transpose([model.dynamics.fn(x, None) for x in axes]), model.dynamics.noise),
            *(np.transpose([form.observation.fn(x, None) for x in axes]), form.observation.noise),
            *(form.detection_probability, model.survival_probability, form.clutter_density),
            *(model.initial.rate, model.birth.rate, births.means[0], births.covariances[0]),
        )
        return Linear(*(np.array(x, float) for x in numbers))


def propagate_beliefs(odds, tolerance):
    """The association probabilities: of each track with each detection or none, and of no track."""
    back = np.ones_like(odds)
    for _ in range(1000):
        terms = odds * back
        forth = odds / np.maximum(1 + terms.sum(1, keepdims=True) - terms, 1)
        before, back = back, 1 / np.maximum(1 + forth.sum(0) - forth, 1)
        if not odds.size or np.abs(np.log(back / before)).max() < tolerance:
            break
    terms = np.column_stack([odds * back, np.ones(len(odds))])
    return terms / terms.sum(1, keepdims=True), 1 / (1 + forth.sum(0))


def corrected(model, means, covariances, scan):
    """For each Gaussian and detection: the likelihood and the mean. And each one's covariance."""
    spreads = model.h @ covariances @ model.h.T + model.r
    inverses = np.linalg.inv(spreads)
    gains = covariances @ model.h.T @ inverses
    misses = scan[None] - (means @ model.h.T)[:, None]
    likelihoods = np.exp(-np.sum(misses @ inverses * misses, 2) / 2)
    likelihoods /= np.sqrt(np.linalg.det(2 * np.pi * spreads))[:, None]
    return likelihoods, means[:, None] + misses @ gains.mT, covariances - gains @ spreads @ gains.mT


def matched(weights, means, covariances):
    """The mass, mean and covariance of each row."""
    mass = weights.sum(1)
    shares = weights / np.maximum(mass, 1e-300)[:, None]
    mean = np.einsum("nh,nhd->nd", shares, means)
    gaps = means - mean[:, None]
    own = np.einsum("nh,nhde->nde", shares, covariances)
    return mass, mean, own + (shares[..., None] * gaps).mT @ gaps


def run(model, scans, threshold=1e-5, tolerance=1e-4):
    """Each step's existences, means and covariances."""
    d, p_detection, found = len(model.mean), model.detection, []
    tracks = hidden = np.zeros(0), np.zeros((0, d)), np.zeros((0, d, d))
    for time, scan in enumerate(scans):
        scan = scan[~np.isnan(scan[:, 0])]
        tracks, hidden = (
            (model.survival * w, m @ model.f.T, model.f @ p @ model.f.T + model.q)
            for w, m, p in (tracks, hidden)
        )
        birth = [model.rate if time else model.first_rate], [model.mean], [model.covariance]
        hidden = [np.concatenate(pair) for pair in zip(hidden, birth, strict=True)]

        likelihoods, means, narrowed = corrected(model, *hidden[1:], scan)
        narrowed = np.broadcast_to(narrowed, (len(scan), *narrowed.shape))
        fresh, *born = matched(
            p_detection * hidden[0] * likelihoods.T, means.swapaxes(0, 1), narrowed
        )
        hidden = [x[hidden[0] > threshold] for x in ((1 - p_detection) * hidden[0], *hidden[1:])]

        likelihoods, means, narrowed = corrected(model, *tracks[1:], scan)
        unseen, others = 1 - p_detection * tracks[0], model.clutter + fresh
        odds = (p_detection * tracks[0] / unseen)[:, None] * likelihoods / others
        weights, unclaimed = propagate_beliefs(odds, tolerance)
        weights[:, -1] *= (1 - p_detection) * tracks[0] / unseen
        means = np.concatenate([means, tracks[1][:, None]], 1)
        narrowed = np.repeat(narrowed[:, None], len(scan), 1)
        tracks = matched(weights, means, np.concatenate([narrowed, tracks[2][:, None]], 1))

        pairs = zip(tracks, (unclaimed * fresh / others, *born), strict=True)
        tracks = [np.concatenate(pair) for pair in pairs]
        tracks = [x[tracks[0] > threshold] for x in tracks]
        found.append(tracks)
    return found
