"""Laws that hold for every filter and model. `--laws 40` tries each on forty drawn cases."""

import itertools
import warnings
from typing import NamedTuple

import jax
import numpy as np
import pytest
import reference
from drawn_models import (
    FILTERS,
    MIXTURES,
    RANDOM,
    STEPS,
    build,
    draw,
    exact,
    numbers,
    observations,
)
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore::gmjax.AccuracyWarning")


class Moments(NamedTuple):
    means: np.ndarray
    covariances: np.ndarray


@pytest.fixture
def drawn(seed, request):
    """`draw` for this law and seed. A failure prints its case."""

    def pick(suits=lambda case: True, **fixed):
        case = draw(1000 * sum(request.function.__name__.encode()) + seed, suits, **fixed)
        print(case)
        return case, numbers(case)

    return pick


def run(case, n, ys=None):
    call = gm.run_smoother if case.smooth else gm.run_filter
    ys = observations(case, n) if ys is None else ys
    result = call(FILTERS[case.filter](), build(case, n), ys, n["inputs"], KEY)
    assert result.means.dtype == case.dtype
    return result


def in_plain_units(case, n, result):
    means, covariances = (np.asarray(x, float) for x in (result.means, result.covariances))
    d, unit = case.d, n["unit"]
    return Moments(
        (means[:, :d] - n["origin"]) / unit, covariances[:, :d, :d] / np.outer(unit, unit)
    )


def assert_alike(case, found, expected, error):
    """In the answer's standard deviations, and up to whole turns."""
    if case.dtype == np.float32 or case.dynamics == "continuous":
        error = max(error, 2e-3)
    shifts = np.array(found.means - expected.means)
    if case.angle:
        shifts[:, case.d - 1] = reference.wrap(shifts[:, case.d - 1])
    scales = np.sqrt(np.diagonal(expected.covariances, 0, 1, 2))
    assert_allclose(shifts / scales, 0, atol=error)
    gaps = (found.covariances - expected.covariances) / scales[:, None] / scales[:, :, None]
    assert_allclose(gaps, 0, atol=error)


def allowed(case):
    """How far two runs may differ that take other samples, or merge other components."""
    if case.is_rough:
        return 0.2
    merges = case.filter in MIXTURES or (case.smooth and case.modes)
    return 0.06 if merges and not case.is_gaussian else 1e-7


@pytest.mark.study
def test_a_units_change_only_the_units(drawn):
    case, n = drawn()
    rng, reach = np.random.default_rng(case.seed), 9 if case.dtype == np.float64 else 4
    other = n | {
        name: 10 ** rng.uniform(-reach, reach, len(n[name])) for name in ("unit", "y unit")
    }
    if case.angle:
        other["unit"][-1] = 1
    found, expected = (in_plain_units(case, x, run(case, x)) for x in (other, n))
    # In float64 all take the same samples and the same components.
    is_exact = case.dtype == np.float64 and case.dynamics != "continuous"
    assert_alike(case, found, expected, 1e-5 if is_exact else allowed(case))


def test_a_a_shift_changes_only_the_place_or_warns(drawn):
    case, n = drawn()
    rng, reach = np.random.default_rng(case.seed), 9 if case.dtype == np.float64 else 7
    far = 10 ** rng.uniform(2, reach)
    other = n | {name: far * rng.normal(size=len(n[name])) for name in ("origin", "y origin")}
    if case.angle:
        other["origin"][-1] = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gm.PrecisionWarning)
        found = in_plain_units(case, other, run(case, other))
    rounding = far * np.finfo(case.dtype).eps
    if caught:
        assert rounding > 1e-3
    else:
        error = max(allowed(case), 1e-3, min(50 * rounding, 0.5))
        assert_alike(case, found, in_plain_units(case, n, run(case, n)), error)


@pytest.mark.study
def test_b_unread_states_change_nothing(drawn):
    # A sigma-point rule's reach grows with the dimension, as published. So does a kernel's width.
    case, n = drawn(
        lambda c: (
            c.filter != "progressive"
            and (not c.nonlinearity or c.filter in ("EKF", "IMM", "GSF", "recursive", *RANDOM[:3]))
            and (c.is_gaussian or c.filter != "EnGMF")
        )
    )
    sizes = (1, 7) if case.is_rough else (1, 7, 31)
    wider = case._replace(unread=sizes[case.seed % len(sizes)])
    found, expected = (in_plain_units(x, n, run(x, n)) for x in (wider, case))
    assert_alike(case, found, expected, allowed(case))


@pytest.mark.study
def test_c_every_form_of_noise_and_dynamics_gives_one_answer(drawn):
    case, n = drawn(lambda c: c.noise != "two terms", nonlinearity=0.0)
    other = case._replace(dynamics="additive", sensor="additive", noise="matrix")
    other = other._replace(dynamics="nonadditive") if other == case else other
    assert_alike(case, run(other, n), run(case, n), allowed(case))


def test_c_identical_modes_are_no_modes(drawn):
    case, n = drawn(lambda c: c.filter != "iterated" or not c.nonlinearity, modes=True)
    n["A"][1], n["rates"][1] = n["A"][0], n["rates"][0]
    found, expected = run(case, n), run(case._replace(modes=False), n)
    assert_alike(case, found, expected, 2 * allowed(case))
    assert_allclose(found.log_likelihood, expected.log_likelihood, atol=max(allowed(case), 1e-3))


def test_c_an_angle_need_not_be_declared(drawn):
    case, n = drawn(angle=True)
    if case.filter in ("EKF", "UKF", "iterated") and case.is_gaussian:
        # A rate so wide that it turns the angle by more than half a turn.
        n["A"][:, -1, 0] = 9
    else:
        n["A"][:, -1] /= 3
        n["P"], n["Q"] = n["P"] / 4, n["Q"] / 4
        n["mean"][-1] = 3.0
    found, expected = run(case, n), run(case._replace(angle=False), n)
    assert_alike(case, found, expected, allowed(case))


def test_d_a_smoother_is_its_filter_where_nothing_later_is_seen(drawn):
    case, n = drawn(lambda c: not (c.modes and c.clutter) and c.filter != "iterated", smooth=True)
    ys = observations(case, n)
    ys[1:] = np.nan
    result = run(case, n, ys)
    assert_alike(case, result, result.filtered, 1e-7)


def is_exact(case):
    return case.filter in MIXTURES or case.is_gaussian


def test_d_a_linear_model_is_smoothed_exactly(drawn):
    case, n = drawn(is_exact, smooth=True, nonlinearity=0.0, angle=False)
    expected = Moments(*exact(case, n, observations(case, n)))
    assert_alike(case, run(case, n), expected, allowed(case))


@pytest.mark.study
def test_d_a_smoother_agrees_with_its_paths(drawn):
    case, n = drawn(lambda c: is_exact(c) or c.filter in RANDOM, smooth=True, angle=False)
    filter, data = FILTERS[case.filter](), (build(case, n), observations(case, n))
    paths = np.asarray(gm.sample_paths(filter, *data, 20_000, n["inputs"], key=KEY), float)
    found = Moments(paths.mean(0), np.array([np.cov(x.T) for x in paths.swapaxes(0, 1)]))
    assert_alike(case, found, run(case, n), 0.05 + allowed(case))


def many_runs(case, n, filter, count):
    """Simulated states and modes, and what the smoother makes of their observations."""
    model = build(case, n)

    def simulate(key):
        return gm.simulate(model, STEPS, key=key, inputs=n["inputs"], return_modes=case.modes)

    def smooth(run):
        return gm.run_smoother(filter, model, run[0], n["inputs"], run[1], throw=False)

    # Two programs, since XLA's older code generator, which the tests use, can hang on them as one.
    states, ys, *modes = jax.lax.map(simulate, keys := jax.random.split(KEY, count))
    result = jax.lax.map(smooth, (ys, keys))
    assert result.status.ok.all(), result.status.message
    return states, modes, result


@pytest.mark.study
def test_d_a_smoother_is_on_average_no_worse_than_its_filter(drawn):
    case, n = drawn(lambda c: c.filter != "progressive", angle=False)
    n["process"] = 1.0 if case.filter in RANDOM[:2] else (1.0, 0.01, 0.0)[case.seed % 3]
    filter = type(FILTERS[case.filter]())(300) if case.filter in RANDOM else FILTERS[case.filter]()
    states, _, result = many_runs(case, n, filter, 200)
    after, before = (((r.means - states) ** 2).sum((1, 2)) for r in (result, result.filtered))
    # A discrete noise gives modes, and the backward pass magnifies the error of merging.
    slack = 0.1 * (case.noise == "two terms" and not n["process"] and not is_exact(case))
    losses = after - (1 + slack) * before
    assert np.mean(losses) < 2 * np.std(losses) / len(losses) ** 0.5


EDGES = {
    "stay": lambda case: case.modes,
    "share": lambda case: case.noise == "two terms",
    "detection": lambda case: case.clutter,
    "duration": lambda case: case.dynamics == "continuous",
    "process": lambda case: True,
}


@pytest.mark.study
def test_e_a_parameter_at_its_edge_gives_the_limit(drawn):
    case, n = drawn(dtype=np.float64)
    for name in (name for name, applies in EDGES.items() if applies(case)):
        for edge in (0.0,) if name in ("duration", "process") else (0.0, 1.0):
            print(name, edge)
            at, near = (run(case, n | {name: x}) for x in (edge, abs(edge - 1e-12)))
            assert_alike(case, at, near, max(allowed(case), 1e-4))
            assert_allclose(at.log_likelihood, near.log_likelihood, atol=max(allowed(case), 1e-4))


@pytest.mark.study
def test_f_a_gradient_is_a_finite_difference(drawn):
    # Samples that are drawn again make the value jump at every scale.
    case, n = drawn(lambda c: c.filter not in ("bootstrap", "auxiliary", "EnGMF"), dtype=np.float64)
    names = ["nonlinearity", *(name for name, applies in EDGES.items() if applies(case))]
    ys, call = observations(case, n), gm.run_smoother if case.smooth else gm.run_filter

    @jax.jit
    @jax.value_and_grad
    def score(values):
        model = build(case, n | dict(zip(names, values, strict=True)), n)
        result = call(FILTERS[case.filter](), model, ys, n["inputs"], KEY, throw=False)
        return result.log_likelihood + result.means[0, 0] + result.covariances[0, 0, 0]

    start, step = np.array([0.3, *(n[name] for name in names[1:])]), 1e-6
    ahead, behind = (
        np.array([score(start + sign * move)[0] for move in step * np.eye(len(start))])
        for sign in (1, -1)
    )
    value, slopes = score(start)
    # A choice of components may change on one side.
    misses = np.minimum(*(np.abs(x / step - slopes) for x in (ahead - value, value - behind)))
    # The recursive filter's gradient holds its axes fixed.
    error = 0.05 if case.filter == "recursive" else 1e-3
    assert_allclose(misses / (1 + np.abs(slopes)), 0, atol=error)


@pytest.mark.study
def test_g_simulate_draws_from_the_model_that_the_filters_assume(drawn):
    case, n = drawn(filter="GSF", nonlinearity=0.0, angle=False)
    states, modes, result = many_runs(case, n, gm.GSF(16, prior_rho=1.0), 2000)
    errors, variances = states - result.filtered.means, result.filtered.variances
    surprises = [errors, errors**2 - variances, errors * result.filtered.means]
    if case.modes:
        probabilities = result.filtered.mode_probabilities[..., 1]
        surprises += [modes[0] - probabilities, (modes[0] - probabilities) * probabilities]
    for surprise in surprises:
        assert np.abs(surprise.mean(0) / surprise.std(0)).max() * len(states) ** 0.5 < 4


@pytest.mark.study
@pytest.mark.parametrize(
    "law",
    [
        test_a_units_change_only_the_units,
        test_a_a_shift_changes_only_the_place_or_warns,
        test_c_identical_modes_are_no_modes,
        test_c_an_angle_need_not_be_declared,
        test_d_a_smoother_is_its_filter_where_nothing_later_is_seen,
    ],
)
def test_the_laws_hold_with_a_mixture_on_each_sensor(law, seed):
    def pick(suits=lambda case: True, **fixed):
        own = 1000 * sum(law.__name__.encode()) + seed
        print(case := draw(own, suits, **fixed | {"noise": "own", "sensor": "additive", "m": 2}))
        return case, numbers(case)

    law(pick)


def test_what_is_not_supported_is_refused_with_a_way_out():
    refused = 0
    for name, modes, clutter in itertools.product(FILTERS, (False, True), (False, True)):
        case = draw(0)._replace(filter=name, modes=modes, clutter=clutter)
        if not case.is_supported:
            with pytest.raises(TypeError, match=r"does not support.*Use .*gm\."):
                run(case, numbers(case))
            refused += 1
    assert refused > 10
