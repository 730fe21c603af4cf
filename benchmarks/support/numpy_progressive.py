"""A progressive update in plain vectorised NumPy: the baseline for speed.

It does the same work as `gm.progressive_update(..., revive=False)`: as many samples, bisections,
EM iterations and restarts. Leading axes of a mixture's arrays are restarts.
"""

import numpy as np


def log_sum(x, axis=-1):
    top = x.max(axis, keepdims=True)
    return np.log(np.exp(x - top).sum(axis)) + top.squeeze(axis)


def joint_log_densities(weights, means, covariances, points):
    """log wₖ N(xₙ; mₖ, Pₖ), of shape (..., K, N)."""
    lower = np.linalg.cholesky(covariances)
    whitened = (points - means[..., None, :]) @ np.linalg.inv(lower).mT
    volumes = np.log(np.diagonal(lower, axis1=-2, axis2=-1)).sum(-1)
    constants = np.log(weights) - volumes - 0.5 * points.shape[1] * np.log(2 * np.pi)
    return constants[..., None] - 0.5 * (whitened**2).sum(-1)


def em(mixture, points, point_weights, steps):
    for _ in range(steps):
        joint = joint_log_densities(*mixture, points)
        density = log_sum(joint, -2)
        shares = np.exp(joint - density[..., None, :]) * point_weights
        masses = shares.sum(-1) + 1e-300
        means = shares @ points / masses[..., None]
        gaps = points - means[..., None, :]
        covariances = (gaps * shares[..., None]).mT @ gaps / masses[..., None, None]
        mixture = masses, means, covariances + 1e-6 * np.eye(points.shape[1])
    return mixture, density @ point_weights


def sample(mixture, standard):
    weights, means, covariances = mixture
    points = means[:, None] + standard @ np.linalg.cholesky(covariances).mT
    return points.reshape(-1, means.shape[1]), np.repeat(
        np.log(weights / len(standard)), len(standard)
    )


def next_exponent(log_weights, values, remaining, threshold):
    log_weights = log_weights - log_sum(log_weights)

    def too_far(exponent):
        tilted = log_weights + exponent * values
        tilted -= log_sum(tilted)
        return np.exp(tilted) @ (tilted - log_weights) > (1 - threshold) * np.log(len(values))

    if not too_far(remaining):
        return remaining
    low, high = 0, remaining
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (low, middle) if too_far(middle) else (middle, high)
    return low


def progressive_update(prior, log_likelihood, whole_set, part_set, exact_target, rng):
    """The posterior of a one-Gaussian prior. The sets have N and N / K standard-normal points."""
    size, mixture, applied = len(whole_set) // len(part_set), prior, 0.0
    passes = 3 if exact_target else 1
    if exact_target:
        means = sample((prior[0], prior[1], prior[2] / 2), whole_set[:size])[0]
        mixture = np.full(size, 1 / size), means, np.repeat(prior[2] / 2, size, 0)
    while passes:
        is_split = len(mixture[0]) == size
        points, log_weights = sample(mixture, part_set if is_split else whole_set)
        values = log_likelihood(points)
        if exact_target:
            target, fitted = (log_sum(joint_log_densities(*m, points), 0) for m in (prior, mixture))
            log_weights = log_weights + target + applied * values - fitted
        exponent = next_exponent(log_weights, values, 1 - applied, 0.97)
        passes -= exponent == 1 - applied
        applied = 1.0 if exponent == 1 - applied else applied + exponent
        log_weights = log_weights + exponent * values
        weights = np.exp(log_weights - log_sum(log_weights))
        if is_split:
            mixture = em(mixture, points, weights, 50)[0]
        else:
            means = rng.choice(points, (30, size), p=weights)
            spread = np.tile(np.cov(points.T, aweights=weights) / size, (30, size, 1, 1))
            fits, scores = em((np.full((30, size), 1 / size), means, spread), points, weights, 50)
            mixture = tuple(x[scores.argmax()] for x in fits)
    return mixture
