"""The standard problems, and short versions of the studies in benchmarks/."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.ndimage import map_coordinates
from support.accuracy import score
from support.agsf_paper import TABLE_I, TABLE_II, TABLE_III

import gmjax as gm


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def test_the_target_moves_by_equations_72_to_75(rng):
    model, inputs = gm.problems.maneuvering_target(0.05, num_steps=10)
    assert_allclose(inputs, 0.05 * np.repeat([1, 0, -1], [4, 2, 4]))
    x = rng.normal(size=4)
    w = -0.05 / np.hypot(x[1], x[3])
    s, c = np.sin(w), np.cos(w)
    turn = [[1, s / w, 0, (c - 1) / w], [0, c, 0, -s], [0, (1 - c) / w, 1, s / w], [0, s, 0, c]]
    assert_allclose(model.dynamics.fn(x, inputs[-1]), turn @ x, rtol=1e-5)
    assert_allclose(model.dynamics.fn(x, inputs[4]), x + [x[1], 0, x[3], 0], rtol=1e-5)


def test_lorenz96_follows_its_differential_equation():
    model = gm.problems.lorenz96(7)

    def rate(_, x):
        return [(x[(i + 1) % 7] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(7)]

    start = model.prior.means[0]
    exact = solve_ivp(rate, (0, 0.05), np.asarray(start, float), rtol=1e-9, atol=1e-9).y[:, -1]
    assert_allclose(model.dynamics.fn(start, None), exact, atol=0.02)


@pytest.mark.optimized
@pytest.mark.study
def test_the_default_beats_the_papers_best_agsf_and_no_split_in_experiment_a():
    for acceleration, table in ((0.5, TABLE_I), (0.05, TABLE_III)):
        best = np.min([row for (family, _), row in table.items() if "AGSF" in family], 0)
        for noise, targets in zip((2.5, 0.025, 2.5e-5), best.reshape(3, 2), strict=True):
            model, inputs = gm.problems.maneuvering_target(acceleration, noise)
            split, unsplit = (
                np.mean([scores.mse, scores.lpe], 1)
                for filter in (gm.AGSF(8), gm.UKF())
                for scores in [score(filter, model, inputs, 500, runs=12, seed=1)]
            )
            assert np.all(split < targets)
            # In half of these settings the paper's figures are so weak that the UKF beats them too.
            assert split[0] < 0.95 * unsplit[0] and split[1] < unsplit[1]


@pytest.mark.optimized
@pytest.mark.parametrize("noise_mean", [1e-4, 0])
@pytest.mark.study
def test_experiment_b_as_published(noise_mean):
    filter = gm.AGSF(10, 5, 5, 0.9, gm.AdaptiveRho(), split=gm.RandomSplit(), reducer=gm.Resample())
    model, inputs = gm.problems.switching_volatility(noise_mean)
    scores = score(filter, model, inputs, 200, runs=40, seed=1)
    mse, lpe = scores.mse.mean(), scores.lpe.mean()
    assert_allclose(mse, TABLE_II["L-AGSF", 10][0], rtol=0.1)
    assert_allclose(lpe, TABLE_II["L-AGSF", 10][1], atol=0.1)


@pytest.mark.parametrize("name", ["lorenz63", "satellite"])
def test_a_step_follows_its_differential_equation(name):
    def convection(_, x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    def gravity(_, x):
        return [*x[2:], *(-398_600.4418 * x[:2] / np.hypot(*x[:2]) ** 3)]

    rate, duration = (convection, 0.5) if name == "lorenz63" else (gravity, 21_600)
    model = getattr(gm.problems, name)()
    start = model.prior.sample(1, key=jax.random.key(0))[0]
    exact = solve_ivp(rate, (0, duration), np.asarray(start, float), rtol=1e-10, atol=1e-10)
    assert_allclose(model.dynamics.fn(start, None), exact.y[:, -1], rtol=2e-3)


def test_the_ground_is_bilinear_and_level_beyond_the_map(rng):
    heights = rng.normal(size=(5, 7))
    points = rng.uniform(-1, 8, size=(40, 2))
    ground = gm.problems.terrain_navigation(heights).observation.fn
    expected = map_coordinates(heights, points.T, order=1, mode="nearest")
    assert_allclose(jax.vmap(ground, (0, None))(points, None), expected, atol=1e-5)


def test_the_ranges_come_from_one_then_two_then_three_stations_in_turn():
    model, sensors = gm.problems.range_only()
    a, b, c = [0, 0], [20, 0], [0, 20]
    assert_allclose(sensors, [a] * 20 + [a, b] * 10 + ([b, c, a] * 7)[:20])
    assert_allclose(model.observation.fn(np.array([23.0, 4, 1, 1]), sensors[21]), 5)


def test_the_observer_of_the_bearings_turns_after_15_steps():
    model, places = gm.problems.bearings_only()
    velocities = np.diff(places, axis=0, prepend=0)
    assert_allclose(velocities, [[0.10, -0.12]] * 15 + [[0.05, 0.145]] * 25, atol=1e-6)
    state = np.r_[places[20] + np.array([-1, 3**0.5]), 0, 0]
    assert_allclose(model.observation.fn(state, places[20]), 2 * np.pi / 3, rtol=1e-5)
