"""Plain NumPy versions of the equations, in covariance form. They share no code with gmjax."""

import itertools

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def mixture_moments(weights, means, covariances):
    weights, means, covariances = map(np.asarray, (weights, means, covariances))
    weights = weights / weights.sum()
    mean = weights @ means
    spread = covariances + np.einsum("ki,kj->kij", means - mean, means - mean)
    return mean, np.einsum("k,kij->ij", weights, spread)


def mixture_pdf(weights, means, covariances, x):
    terms = zip(weights, means, covariances, strict=True)
    return sum(w * multivariate_normal(m, c).pdf(x) for w, m, c in terms)


def jacobian(fn, x):
    """By the complex step, which is exact to rounding."""
    return np.column_stack([np.imag(fn(x + 1e-30j * e)) / 1e-30 for e in np.eye(len(x))])


def linearized(fn, mean, covariance):
    """The output's mean and covariance, and the covariance of input and output."""
    slope = jacobian(fn, mean)
    return fn(mean), slope @ covariance @ slope.T, covariance @ slope.T


def _weighted(fn, mean, covariance, points, mean_weights, covariance_weights):
    offsets = points @ np.linalg.cholesky(covariance).T
    outputs = np.array([fn(mean + offset) for offset in offsets])
    centre = mean_weights @ outputs
    weighted = covariance_weights[:, None] * (outputs - centre)
    return centre, (outputs - centre).T @ weighted, offsets.T @ weighted


def unscented(alpha, beta, kappa):
    def transform(fn, mean, covariance):
        n = len(mean)
        scale = alpha**2 * (n + kappa)
        points = np.sqrt(scale) * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
        weights = np.r_[1 - n / scale, np.full(2 * n, 0.5 / scale)]
        extra = np.r_[1 - alpha**2 + beta, np.zeros(2 * n)]
        return _weighted(fn, mean, covariance, points, weights, weights + extra)

    return transform


def equal_points(points):
    weights = np.full(len(points), 1 / len(points))
    return lambda fn, mean, covariance: _weighted(fn, mean, covariance, points, weights, weights)


def three_point_gauss_hermite(fn, mean, covariance):
    points = np.array(list(itertools.product([-(3**0.5), 0, 3**0.5], repeat=len(mean))))
    weights = np.prod(np.where(points == 0, 2 / 3, 1 / 6), 1)
    return _weighted(fn, mean, covariance, points, weights, weights)


def with_noise(transform, fn, mean, covariance, noise_mean, noise_covariance):
    """`transform` for fn(x, v), on the state and the noise together."""
    d = len(mean)
    joint = np.r_[mean, noise_mean], block_diag(covariance, noise_covariance)
    centre, spread, cross = transform(lambda z: fn(z[:d], z[d:]), *joint)
    return centre, spread, cross[:d]


def correct(mean, covariance, y, predicted, spread, cross):
    """The Kalman update on the entries of y that are not NaN, and their log-likelihood."""
    seen = ~np.isnan(y)
    if not seen.any():
        return mean, covariance, 0.0
    spread = spread[np.ix_(seen, seen)]
    gain = cross[:, seen] @ np.linalg.inv(spread)
    residual = (y - predicted)[seen]
    score = multivariate_normal(cov=spread).logpdf(residual)
    return mean + gain @ residual, covariance - gain @ spread @ gain.T, score


def enumerated_filter(prior, process, sensor, observations, inputs):
    """The exact posteriors and log-likelihoods of a linear model with mixtures everywhere.

    Mixtures are lists of (weight, mean, covariance). Step t has x ← F x + b and y = H x.
    """
    mixture, history = prior, []
    for y, f, b, h in zip(observations, inputs["F"], inputs["b"], inputs["H"], strict=True):
        children = []
        for (w, m, p), (wq, mq, q), (wr, mr, r) in itertools.product(mixture, process, sensor):
            m, p = f @ m + b + mq, f @ p @ f.T + q
            m, p, score = correct(m, p, y, h @ m + mr, h @ p @ h.T + r, p @ h.T)
            children.append((np.log(w * wq * wr + 1e-300) + score, m, p))
        evidence = np.logaddexp.reduce([w for w, _, _ in children])
        mixture = [(np.exp(w - evidence), m, p) for w, m, p in children]
        history.append((mixture, evidence))
    return history


def kalman_filter(mean, covariance, q, r, observations, inputs):
    """Means, covariances and log-likelihoods."""
    history = enumerated_filter(
        [(1, mean, covariance)], [(1, 0, q)], [(1, 0, r)], observations, inputs
    )
    rows = [(mixture[0][1], mixture[0][2], score) for mixture, score in history]
    return tuple(map(np.array, zip(*rows, strict=True)))


def joint_posterior(mean, covariance, steps, observations):
    """All states at once, given all observations, for one linear model per step.

    A step is (F, b, Q, H, c, R). Returns means (T, d), covariances (T, d, T, d) and the evidence.
    """
    d, count = len(mean), len(steps)
    gain, means, rows = np.eye(d, d * (count + 1)), [], []
    for t, (f, b, *_) in enumerate(steps):
        mean, gain = f @ mean + b, f @ gain + np.eye(d, d * (count + 1), d * (t + 1))
        means, rows = [*means, mean], [*rows, gain]
    mean, gain = np.concatenate(means), np.vstack(rows)
    spread = gain @ block_diag(covariance, *(step[2] for step in steps)) @ gain.T
    h, r = (block_diag(*(np.nan_to_num(step[i]) for step in steps)) for i in (3, 5))
    predicted = h @ mean + np.concatenate([step[4] for step in steps])
    mean, spread, score = correct(
        mean, spread, np.ravel(observations), predicted, h @ spread @ h.T + r, spread @ h.T
    )
    return mean.reshape(count, d), spread.reshape(count, d, count, d), score


def over_histories(mean, covariance, histories):
    """The smoothed means and covariances, each history's probability, and the evidence.

    A history is (log weight, steps, observations), with those as for `joint_posterior`.
    """
    found = [joint_posterior(mean, covariance, *history[1:]) for history in histories]
    scores = np.array([history[0] + f[2] for history, f in zip(histories, found, strict=True)])
    evidence = np.logaddexp.reduce(scores)
    weights = np.exp(scores - evidence)
    rows = [
        mixture_moments(weights, [f[0][t] for f in found], [f[1][t, :, t] for f in found])
        for t in range(len(found[0][0]))
    ]
    return *map(np.array, zip(*rows, strict=True)), weights, evidence
