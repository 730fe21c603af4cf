"""Laws that need a second program: a twin of the shape, a gradient, paths or a simulation.

The time goes on compiling, so each takes a few of the shapes unless `--shapes` asks for more.
"""

import itertools

import jax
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
from drawn_models import STEPS, build, numbers, observations
from shapes import ENSEMBLES, FILTERS, PARTICLES, SHAPES, Shape
from test_laws import EDGES, linear

import gmjax as gm

pytestmark = pytest.mark.filterwarnings("ignore::gmjax.AccuracyWarning")


def among(*names, condition=lambda shape: True):
    """The listed shapes whose names begin so, and every drawn one that meets the condition."""
    assert all(any(str(shape).startswith(name) for shape in SHAPES) for name in names)
    return holds_for(lambda s: str(s).startswith(names) if s in SHAPES else condition(s))


def distance_to_twin(shape, twin, n):
    return distance_of_runs(shape, (twin, n, run(twin, n)), (shape, n, run(shape, n)))


@pytest.mark.study
@among(
    *("EKF-8x8", "IMM-2x2-float64-modes", "GSF-2x1", "AGSF-3x2", "recursive-2x2", "auxiliary"),
    condition=lambda shape: shape.filter not in ("progressive", "Gauss-Hermite"),
)
def test_unread_states_change_nothing(shape, draws):
    # The reach of sigma points grows with the dimension, as published.
    is_linear = shape.filter in ("UKF", "IPLF", "AGSF")
    twin = shape._replace(unread=31 if shape.filter == "EKF" else max(9 - shape.d, 1))
    errors = (distance_to_twin(shape, twin, linear(shape, n) if is_linear else n) for n in draws)
    assert_within(shape, errors, allowed(shape, is_linear))


@among(
    *("small_EnKF", "EKF-3x12", "EKF-2x2", "UKF-2x2", "Gauss-Hermite"),
    condition=lambda shape: shape.noise != "two terms",
)
def test_every_form_of_noise_and_dynamics_gives_one_answer(shape, draws):
    twin = shape._replace(dynamics="additive", sensor="nonadditive")
    twin = twin._replace(sensor="additive") if twin == shape else twin
    # With independent sensors, an ensemble draws the same noise for both.
    is_paired = shape.filter in ENSEMBLES and shape.noise == "variances"
    error = 1e-7 if is_paired and shape.dynamics == "additive" else allowed(shape)
    assert_within(shape, (distance_to_twin(shape, twin, linear(shape, n)) for n in draws), error)


@pytest.mark.study
@among("UKF-3x9", "IMM-9x2", "EnKF-3x2", condition=lambda shape: shape.angle)
def test_a_narrow_angle_need_not_be_declared(shape, draws):
    def error(n):
        n = linear(shape, n) | {"nonlinearity": n["nonlinearity"]}
        n["P"], n["Q"] = n["P"] / 4, n["Q"] / 4
        ys = observations(shape, n)
        return distance(shape, run(shape, n, ys), run(shape._replace(angle=False), n, ys))

    assert_within(shape, map(error, draws), allowed(shape, shape.affine))


@pytest.mark.study
@among(
    *("EKF-3x2", "IEKF", "GSF-2x2", "bootstrap-2x2", "EnKF-9x9"),
    condition=lambda shape: shape.is_exact,
)
def test_a_smoother_agrees_with_its_paths(shape, draws):
    def error(n):
        if shape.angle:
            # The angle is then too wide to have moments, so only the other states are compared.
            n["A"][:, -1, 0] = 9
            n["nonlinearity"] = 0.0
        data = FILTERS[shape.filter](), build(shape, n), observations(shape, n)
        paths = np.asarray(gm.sample_paths(*data, 10_000, n["inputs"], key=key_of(n)), float)
        states, result = slice(shape.d - shape.angle), run(shape, n)
        deviations = paths - paths.mean(0)
        covariances = np.einsum("nti,ntj->tij", deviations, deviations) / len(paths)
        found, expected = (
            Moments(np.asarray(means)[:, states], np.asarray(spread)[:, states, states])
            for means, spread in ((paths.mean(0), covariances), (result.means, result.covariances))
        )
        return distance(shape._replace(angle=False), found, expected)

    assert_within(shape, map(error, draws), max(0.04, allowed(shape)))


def many_runs(shape, filter, count):
    """A function from numbers to simulated states and modes, and the smoother's results."""

    # Two programs, since XLA's older code generator, which the tests use, can hang on them as one.
    @jax.jit
    def simulate(model, inputs, keys):
        options = {"inputs": inputs, "return_modes": shape.modes}
        return jax.lax.map(lambda key: gm.simulate(model, STEPS, key=key, **options), keys)

    @jax.jit
    def smooth(model, inputs, *runs):
        return jax.lax.map(
            lambda run: gm.run_smoother(filter, model, run[0], inputs, run[1], throw=False), runs
        )

    def results(n):
        model, keys = build(shape, n), jax.random.split(key_of(n), count)
        states, ys, *modes = simulate(model, n["inputs"], keys)
        result = smooth(model, n["inputs"], ys, keys)
        assert result.status.ok.all(), result.status.message
        return np.asarray(states), modes, jax.tree.map(np.asarray, result)

    return results


@pytest.mark.study
@among(
    *("UKF-3x2-float32", "IMM-2x2-float64-modes", "EnKF-9x9"),
    condition=lambda shape: shape.filter != "progressive" and not shape.angle,
)
def test_a_smoother_is_on_average_no_worse_than_its_filter(shape, draws):
    filter = FILTERS[shape.filter]()
    is_random = shape.filter in (*PARTICLES, *ENSEMBLES)
    results = many_runs(shape, type(filter)(300) if is_random else filter, 100)
    for n in draws:
        n["process"] = 1.0 if shape.filter in PARTICLES else (1.0, 0.01, 0.0)[n["seed"] % 3]
        states, _, result = results(n)
        after, before = (((r.means - states) ** 2).sum((1, 2)) for r in (result, result.filtered))
        # A discrete noise gives modes, and the backward pass magnifies the error of merging.
        slack = 0.1 * (shape.noise == "two terms" and not n["process"])
        losses = after - (1 + slack) * before
        assert np.mean(losses) < 2 * np.std(losses) / len(losses) ** 0.5


@pytest.mark.study
@among(
    *("EKF-3x2", "UKF-2x2", "UKF-3x2-float64", "IMM-2x2-float64-modes", "small_EnKF"),
    # Samples that are drawn again make the value jump at every scale.
    condition=lambda s: (
        s.dtype == np.float64 and s.filter not in (*PARTICLES, "EnGMF", "published")
    ),
)
def test_a_gradient_is_a_finite_difference(shape, draws):
    names = ["nonlinearity", *(name for name, applies in EDGES.items() if applies(shape))]

    @jax.jit
    @jax.value_and_grad
    def score(move, model, changes, ys, inputs):
        def moved(x, change):
            return x + move * change if np.issubdtype(x.dtype, np.floating) else x

        model = jax.tree.map(moved, model, changes)
        key = jax.random.key(0)
        result = gm.run_smoother(FILTERS[shape.filter](), model, ys, inputs, key, throw=False)
        return result.log_likelihood + result.means[0, 0] + result.covariances[0, 0, 0]

    def errors(n):
        model, step = build(shape, n), 1e-6
        for name in names:
            changes = jax.tree.map(np.subtract, build(shape, n | {name: n[name] + 0.1}), model)
            data = model, changes, observations(shape, n), n["inputs"]
            value, slope = score(0.0, *data)
            # A choice of components may change on one side.
            sides = [(score(move, *data)[0] - value) / move for move in (step, -step)]
            yield min(abs(side - slope) for side in sides) / (0.1 + abs(slope))

    # The recursive filter's gradient holds its axes fixed.
    error = 0.02 if shape.filter == "recursive" else 3e-4
    assert_within(shape, (np.max(list(errors(n))) for n in draws), error)


@pytest.mark.study
@among(
    *("GSF-2x1", "IMM-2x2-float64-modes"),
    condition=lambda shape: shape.filter == "GSF" and not shape.angle,
)
def test_simulate_draws_from_the_model_that_the_filters_assume(shape, draws):
    results = many_runs(shape, gm.GSF(8, prior_rho=1.0), 500)
    z_scores = []
    for n in draws:
        states, modes, result = results(linear(shape, n))
        errors, variances = states - result.filtered.means, result.filtered.variances
        surprises = [errors, errors**2 - np.asarray(variances), errors * result.filtered.means]
        if shape.modes:
            probabilities = result.filtered.mode_probabilities[..., 1]
            surprises += [modes[0] - probabilities, (modes[0] - probabilities) * probabilities]
        surprises = np.hstack([np.reshape(x, (len(states), -1)) for x in surprises])
        z_scores.append(surprises.mean(0) / surprises.std(0) * len(states) ** 0.5)
    # A bias that is small in each draw adds up over them.
    assert (
        np.abs(z_scores).max() < 5 and np.abs(np.sum(z_scores, 0)).max() < 4 * len(z_scores) ** 0.5
    )


def test_the_shapes_hold_every_filter():
    def kinds(cls):
        return {cls}.union(*map(kinds, cls.__subclasses__()))

    public = {getattr(gm, name) for name in gm.__all__ if not name.startswith("Abstract")}
    assert {type(FILTERS[shape.filter]()) for shape in SHAPES} == kinds(gm.AbstractFilter) & public


def test_what_is_not_supported_is_refused_with_a_way_out():
    refused = 0
    for name, modes, clutter in itertools.product(FILTERS, (False, True), (False, True)):
        shape = Shape(name, d=1, m=1, modes=modes, clutter=clutter)
        if not shape.is_supported:
            with pytest.raises(TypeError, match=r"does not support.*Use .*gm\."):
                run(shape, numbers(shape, 0))
            refused += 1
    assert refused > 10
