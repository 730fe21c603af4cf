"""Laws that change only a model's numbers, so that all of a shape's share one compilation."""

import warnings

import numpy as np
import pytest
from comparing import (
    Moments,
    allowed,
    assert_within,
    distance,
    distance_of_runs,
    holds_for,
    key_of,
    run,
)
from drawn_models import STEPS, build, discrete, exact, observations
from shapes import ENSEMBLES, ITERATED, PARTICLES, SAMPLED

import gmjax as gm

pytestmark = pytest.mark.filterwarnings("ignore::gmjax.AccuracyWarning")


def linear(shape, n):
    """The numbers without their nonlinearity. An angle stays narrow, and lies at the cut."""
    n = n | {"nonlinearity": 0.0}
    if shape.angle:
        scales = np.r_[np.ones(shape.d - 1), 0.4]
        n["A"] = n["A"] * scales[:, None]
        n["P"], n["Q"] = (n[name] * np.outer(scales, scales) for name in "PQ")
        n["mean"][-1] = 3.0
    return n


def error_against_exact(shape, n, ys, result, states=slice(None)):
    """The worst of the smoother, of the filter at each step, and of the log-likelihood."""
    *smoothed, log_likelihood = exact(shape, n, ys)
    so_far = [exact(shape, n, ys[:t]) for t in range(1, STEPS)] + [smoothed]
    filtered = [np.array([answer[i][-1] for answer in so_far]) for i in (0, 1)]
    errors = [abs(result.log_likelihood - log_likelihood) / STEPS]
    if shape.clutter:  # Its log-likelihood is relative to that of the clutter alone.
        errors = []
    if states != slice(None):
        shape = shape._replace(angle=False)
    for found, expected in ((result, smoothed), (result.filtered, filtered)):
        pair = [
            Moments(np.asarray(means)[:, states], np.asarray(covariances)[:, states, states])
            for means, covariances in ((found.means, found.covariances), expected)
        ]
        errors.append(distance(shape, *pair))
    return np.max(errors)


@holds_for(lambda shape: shape.is_exact)
def test_a_linear_model_is_filtered_and_smoothed_exactly(shape, draws):
    def error(n):
        ys = observations(shape, n)
        return error_against_exact(shape, n, ys, run(shape, n, ys))

    assert_within(shape, (error(linear(shape, n)) for n in draws), allowed(shape))


@holds_for(lambda shape: shape.angle and shape.is_exact)
def test_an_unobserved_angle_changes_no_other_state(shape, draws):
    def error(n):
        # A rate so wide that a measurement of it turns the angle by more than half a turn.
        n["A"][:, -1, 0] = 9
        ys = observations(shape, n)
        return error_against_exact(shape, n, ys, run(shape, n, ys), slice(-1))

    assert_within(shape, (error(n | {"nonlinearity": 0.0}) for n in draws), allowed(shape))


def has_second_order(shape):
    taylor = "EKF", "IEKF", "IMM", "GSF", "published", "blob"
    return shape.filter not in (*taylor, "IPLF", "small EnKF") and not shape.affine


@holds_for(lambda shape: has_second_order(shape) and shape.is_gaussian and shape.m <= 2)
def test_a_curved_sensor_biases_nothing(shape, draws):
    """At y = E[y], a Gaussian filter keeps its mean, and an exact one has the posterior's."""
    filter = gm.EnGMF(30_000, 0.9) if shape.filter == "EnGMF" else None

    def error(n):
        rng, d = np.random.default_rng(n["seed"]), shape.d - shape.angle
        f, b, q = discrete(n, 0)
        mean, covariance = f @ n["mean"] + b * n["inputs"][0], f @ n["P"] @ f.T + q
        points = rng.multivariate_normal(mean, covariance, 50_000)[:, :d]
        squares = np.sum(points**2, 1)
        # The curvature adds little to the innovation's variance, but shifts its mean.
        n["curvature"] = 0.4 / squares.std()
        outputs = points @ n["H"][:, :d].T + n["curvature"] * squares[:, None]
        ys = np.full((STEPS, shape.m), np.nan, shape.dtype)
        ys[0] = outputs.mean(0)
        misses = ys[0] - outputs
        weights = np.exp(-np.sum(misses @ np.linalg.inv(n["R"]) * misses, 1) / 2)
        if filter is None:
            result = run(shape, n, ys).filtered
        else:
            result = gm.run_filter(filter, build(shape, n), ys, n["inputs"], key_of(n))
        shifts = np.asarray(result.means[0, :d]) - [mean[:d], weights @ points / weights.sum()]
        return np.sqrt(np.sum(shifts @ np.linalg.inv(covariance[:d, :d]) * shifts, 1).min())

    assert_within(shape, (error(linear(shape, n)) for n in draws), 0.07)


def takes_exact_readings(shape):
    is_plain = shape.is_gaussian and shape.is_exact and min(shape.d - shape.angle, shape.m) > 1
    return is_plain and shape.filter not in (*PARTICLES, *SAMPLED)


@holds_for(takes_exact_readings)
def test_a_conserved_quantity_that_is_read_exactly_counts_once(shape, draws):
    def error(n):
        weights = n["H"][-1]
        projector = np.eye(shape.d) - np.outer(weights, weights) / (weights @ weights)
        n["A"], n["Q"] = projector @ n["A"], projector @ n["Q"] @ projector
        n["R"][-1] = n["R"][:, -1] = n["inputs"][:] = 0
        ys = observations(shape, n)
        ys[:, -1] = ys[0, -1]
        result = run(shape, n, ys)
        ys[1:, -1] = np.nan
        return error_against_exact(shape, n, ys, result)

    # Rounding the singular matrix Q leaves a standard deviation of √(d ε) where none should be.
    residue = 10 * (shape.d * np.finfo(shape.dtype).eps) ** 0.5
    assert_within(shape, (error(linear(shape, n)) for n in draws), max(allowed(shape), residue))


@holds_for(lambda s: s.is_gaussian and s.is_exact and s.m > 1 and s.noise != "variances")
def test_a_reading_that_is_a_sum_of_the_others_adds_nothing(shape, draws):
    def error(n):
        mixing = np.eye(shape.m)
        mixing[-1] = np.r_[np.random.default_rng(n["seed"]).normal(size=shape.m - 1), 0]
        n["H"], n["R"] = mixing @ n["H"], mixing @ n["R"] @ mixing.T
        ys = (np.nan_to_num(observations(shape, n)) @ mixing.T).astype(shape.dtype)
        result = run(shape, n, ys)
        ys[:, -1] = np.nan
        return error_against_exact(shape, n, ys, result)

    assert_within(shape, (error(linear(shape, n)) for n in draws), allowed(shape))


@holds_for(lambda shape: shape.filter != "blob")  # Its covariance bound has units.
def test_units_change_only_the_units(shape, draws):
    def error(n):
        rng, reach = np.random.default_rng(n["seed"]), 9 if shape.dtype == np.float64 else 4
        other = n | {x: 10 ** rng.uniform(-reach, reach, len(n[x])) for x in ("unit", "y unit")}
        if shape.angle:
            other["unit"][-1] = 1
        if shape.clutter:  # Each new region would compile again.
            other["y unit"] = np.geomspace(1e-3, 1e2, shape.m)
        return distance_of_runs(shape, *((shape, x, run(shape, x)) for x in (other, n)))

    # In float64 all take the same samples and the same components.
    is_exact = shape.dtype == np.float64 and shape.dynamics != "continuous"
    assert_within(shape, map(error, draws), 1e-5 if is_exact else allowed(shape, shape.affine))


def test_a_shift_changes_only_the_place_or_warns(shape, draws):
    def excess(n):
        rng, reach = np.random.default_rng(n["seed"]), 9 if shape.dtype == np.float64 else 7
        if shape.filter == "recursive":
            reach = min(reach, 7)  # Beyond that, rounding sways the axes along which it splits.
        far = 10 ** rng.uniform(2, reach)
        other = n | {name: far * rng.normal(size=len(n[name])) for name in ("origin", "y origin")}
        if shape.angle:
            other["origin"][-1] = 0
        if shape.clutter:
            other["y origin"] = np.linspace(-100, 50, shape.m)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", gm.PrecisionWarning)
            found = run(shape, other)
        rounding = far * np.finfo(shape.dtype).eps
        if any(warning.category is gm.PrecisionWarning for warning in caught):
            assert rounding > 1e-3
            return 0
        error = distance_of_runs(shape, (shape, other, found), (shape, n, run(shape, n)))
        return max(error - min(50 * rounding, 0.5), 0)

    assert_within(shape, map(excess, draws), max(allowed(shape, shape.affine), 3e-4))


@holds_for(lambda shape: not (shape.modes and shape.clutter) and shape.filter not in ITERATED)
def test_a_smoother_is_its_filter_where_nothing_later_is_seen(shape, draws):
    def error(n):
        ys = observations(shape, n)
        ys[1:] = np.nan
        result = run(shape, n, ys)
        return distance(shape, result, result.filtered)

    assert_within(shape, map(error, draws), 1e-7)


@holds_for(lambda shape: shape.modes and not shape.clutter and shape.noise == "matrix")
def test_identical_modes_are_no_modes(shape, draws):
    def error(n):
        n["A"][1] = n["A"][0]
        ys = observations(shape, n)
        return error_against_exact(shape._replace(modes=False), n, ys, run(shape, n, ys))

    plain = shape._replace(modes=False)
    assert_within(shape, (error(linear(shape, n)) for n in draws), allowed(plain))


EDGES = {
    "stay": lambda shape: shape.modes,
    "share": lambda shape: shape.noise in ("two terms", "own"),
    "detection": lambda shape: shape.clutter,
    "duration": lambda shape: shape.dynamics == "continuous",
    "process": lambda shape: shape.filter not in (*PARTICLES, *ENSEMBLES),
}


@holds_for(lambda shape: shape.dtype == np.float64 and any(f(shape) for f in EDGES.values()))
def test_a_parameter_at_its_edge_gives_the_limit(shape, draws):
    def errors(n):
        for name in (name for name, applies in EDGES.items() if applies(shape)):
            for edge in (0.0,) if name in ("duration", "process") else (0.0, 1.0):
                at, near = (run(shape, n | {name: x}) for x in (edge, abs(edge - 1e-12)))
                yield distance_of_runs(shape, (shape, n, at), (shape, n, near))
                yield abs(at.log_likelihood - near.log_likelihood)

    error = max(allowed(shape, shape.affine), 3e-5)
    assert_within(shape, (np.max(list(errors(n))) for n in draws), error)
