"""Running a drawn model, and comparing two answers."""

from typing import NamedTuple

import jax
import numpy as np
import reference
from drawn_models import build, observations
from shapes import FILTERS, MIXTURES

import gmjax as gm


class Moments(NamedTuple):
    means: np.ndarray
    covariances: np.ndarray


def holds_for(condition):
    """Try a law only on the shapes that meet the condition."""

    def mark(law):
        law.holds_for = condition
        return law

    return mark


def key_of(n):
    return jax.random.key(n["seed"])


def run(shape, n, ys=None):
    """The smoother's result, which holds the filter's too."""
    ys = observations(shape, n) if ys is None else ys
    result = gm.run_smoother(FILTERS[shape.filter](), build(shape, n), ys, n["inputs"], key_of(n))
    assert result.means.dtype == shape.dtype
    return result


def in_plain_units(shape, n, result):
    means, covariances = (np.asarray(x, float) for x in (result.means, result.covariances))
    d, unit = shape.d, n["unit"]
    return Moments(
        (means[:, :d] - n["origin"]) / unit, covariances[:, :d, :d] / np.outer(unit, unit)
    )


def distance(shape, found, expected):
    """The largest error of a mean or covariance, in standard deviations and up to whole turns."""
    shifts = np.asarray(found.means) - np.asarray(expected.means)
    if shape.angle:
        shifts[:, shape.d - 1] = reference.wrap(shifts[:, shape.d - 1])
    scales = np.sqrt(np.diagonal(np.asarray(expected.covariances), 0, 1, 2))
    gaps = np.asarray(found.covariances) - np.asarray(expected.covariances)
    gaps = gaps / scales[:, None] / scales[:, :, None]
    return np.max([np.abs(shifts / scales).max(), np.abs(gaps).max()])


def distance_of_runs(shape, first, second):
    """That of two runs' filters or smoothers. Each is the triple (shape, numbers, result)."""
    return np.max(
        [
            distance(shape, *(in_plain_units(s, n, part(r)) for s, n, r in (first, second)))
            for part in (lambda result: result, lambda result: result.filtered)
        ]
    )


def assert_within(shape, errors, error):
    """The median over the draws must be within `error`, and the worst within three times that."""
    if shape.dtype == np.float32 or shape.dynamics == "continuous":
        error = max(error, 5e-4)
    errors = list(errors)
    print(f"errors: median {np.median(errors):.2g}, worst {np.max(errors):.2g}, for {error:.2g}")
    assert np.median(errors) <= error and np.max(errors) <= 3 * error, errors


def allowed(shape, is_linear=True):
    """How far two runs may differ that take other samples, or merge other components."""
    if shape.is_rough:
        # The EnGMF's smoother is slow with many members, so it has few, and more sampling error.
        return 0.2 if shape.filter == "EnGMF" else 0.1
    # The mixture smoother's few quadrature nodes misweigh components of very different widths, as
    # its sampled paths show. The recursive filter's splits and merges vary with the dimension.
    if shape.filter in MIXTURES and shape.noise == "two terms":
        return 0.08
    if shape.filter == "recursive" and not is_linear:
        return 0.06
    merges = shape.filter in MIXTURES or shape.modes
    return 0.03 if merges and not (is_linear and shape.is_gaussian) else 1e-7
