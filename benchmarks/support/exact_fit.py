"""The growth model's exact maximum-likelihood fit, from a filter on a grid."""

import numpy as np
from scipy import optimize

_GRID, _STEP = np.linspace(-48, 48, 1536, endpoint=False, retstep=True)
_WAVES = 2 * np.pi * np.fft.rfftfreq(len(_GRID), _STEP)


def log_likelihood(p, ys, inputs):
    """Masses move to their three nearest points, and the process noise is a convolution."""
    places = (_GRID / 2 + p[2] * _GRID / (1 + _GRID**2) - _GRID[0]) / _STEP
    rest = places - (nearest := np.round(places))
    targets = (nearest + np.array([[-1], [0], [1]])).astype(int).ravel() % len(_GRID)
    shares = np.stack([(0.5 - rest) ** 2 / 2, 0.75 - rest**2, (0.5 + rest) ** 2 / 2])
    # Those shares already add a quarter of a squared step to the variance.
    blur = np.exp(-(p[0] - _STEP**2 / 4) * _WAVES**2 / 2)
    masses, total = np.exp(-(_GRID**2) / 10) * _STEP / np.sqrt(10 * np.pi), 0.0
    for y, u in zip(ys, inputs, strict=True):
        moved = np.fft.rfft(np.bincount(targets, (shares * masses).ravel(), len(_GRID)))
        masses = np.maximum(np.fft.irfft(moved * blur * np.exp(-1j * _WAVES * u)), 1e-300)
        masses *= np.exp(-((y - _GRID**2 / 20) ** 2) / (2 * p[1])) / np.sqrt(2 * np.pi * p[1])
        total, masses = total + np.log(masses.sum()), masses / masses.sum()
    return total


def fit(ys, inputs, start):
    """The estimate and its standard errors."""

    def loss(logs):
        return -log_likelihood(np.exp(logs), ys, inputs)

    bounds = np.log(start)[:, None] + [-2.5, 2.5]
    best = optimize.minimize(loss, np.log(start), bounds=bounds, tol=1e-8).x
    steps = 0.005 * np.eye(3)
    ends = {(i, j): steps[i] + steps[j] for i in range(3) for j in range(i + 1)}
    second_differences = {
        key: loss(best + x) + loss(best - x) - 2 * loss(best) for key, x in ends.items()
    }
    hessian = np.empty((3, 3))
    for (i, j), difference in second_differences.items():
        hessian[i, j] = hessian[j, i] = (
            difference - (second_differences[i, i] + second_differences[j, j]) / 4
        ) / (2 * 0.005**2)
    return np.exp(best), np.exp(best) * np.sqrt(np.diag(np.linalg.inv(hessian)))
