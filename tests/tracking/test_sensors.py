"""Trackers on long scans, curved sensors, mixture noise, inputs and probabilities that vary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import drawn, intensity, intensity_at, padded
from scipy.stats import multivariate_normal, norm
from support import plain_pmb

import gmjax as gm
from gmjax.densities.components import Components
from gmjax.densities.spaces.space import Space
from gmjax.tracking.gating import gate


@pytest.mark.parametrize("angles", [(), (0, 1)])
@pytest.mark.parametrize("count", [64, 300])
def test_the_gate_finds_the_likeliest_detections(angles, count, rng):
    means, ys = rng.uniform(-np.pi, np.pi, (2, 50)), rng.uniform(-np.pi, np.pi, (2, count))
    factors = np.tril(rng.uniform(0.3, 1, (50, 2, 2))) * 10 ** rng.uniform(-1.5, 0.3, (50, 1, 1))
    present = np.arange(count) < count - 7
    expected = Components(
        np.zeros((1, 50)), means[:, None], factors.transpose(1, 2, 0)[:, :, None], Space(angles)
    )
    found = jax.jit(gate, static_argnums=3)(expected, ys, present, 4)
    for i in range(50):
        gaps = ys[:, present] - means[:, i, None]
        gaps = (gaps + np.pi) % (2 * np.pi) - np.pi if angles else gaps
        distances = np.linalg.norm(np.linalg.solve(factors[i], gaps), axis=0)
        wanted = [j for j in np.argsort(distances)[:4] if distances[j] < 8]
        assert list(found.detections[: len(wanted), i]) == wanted
        assert found.is_used[: len(wanted), i].all()


def coast(x, gap):
    return jnp.concatenate([x[:2] + gap * x[2:], x[2:]])


def acceleration(gap):
    return 0.01 * jnp.kron(jnp.array([[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]]), jnp.eye(2))


def polar(x, u):
    return jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def radar(dtype):
    """The births are centred on the sensor, where it has no derivative."""
    sensor = gm.Additive(polar, jnp.array([1.0, 1e-4], dtype), angles=[1])
    return gm.MultiTargetModel(
        gm.Additive(coast, acceleration),
        gm.Cluttered(sensor, 0.95, 3 / (600 * np.pi), region=[(0, 300), (-np.pi, np.pi)]),
        gm.Poisson(lambda gap: 0.05 * gap, gm.gaussian(jnp.zeros(4, dtype), [1e4, 1e4, 4.0, 4.0])),
        lambda gap: 0.99**gap,
    )


@pytest.mark.parametrize(
    ("tracker", "dtype"),
    [
        (gm.PMB(16), np.float32),
        pytest.param(
            gm.PMB(16, gm.Iterated(gm.Unscented(), 3)), np.float64, marks=pytest.mark.study
        ),
        pytest.param(gm.PHD(32, gm.Cubature()), np.float32, marks=pytest.mark.study),
    ],
)
def test_a_radar_keeps_its_tracks_over_the_seam(tracker, dtype, rng):
    gaps = rng.uniform(0.5, 1.5, 30)
    times = np.cumsum(gaps)[:, None, None] - 15
    places = np.array([[-60, 0], [-150, 0], [-220, 0]]) + times * [[0, 2], [0.5, -2], [1, 0]]
    seen = np.stack([np.hypot(*places.T), np.arctan2(*places.T[::-1])], 0).T
    seen += rng.normal(size=seen.shape) * [1, 0.01]
    seen[..., 1] = (seen[..., 1] + np.pi) % (2 * np.pi) - np.pi
    scans = np.concatenate([seen, rng.uniform([0, -np.pi], [300, np.pi], (30, 3, 2))], 1)
    result = gm.run_tracker(tracker, radar(dtype), scans.astype(dtype), gaps)
    found = gm.gospa(result.estimates()[3:, :, :2], places[3:], 8.0, parts=True)
    assert np.all(found.missed == 0) and np.mean(found.false) < 2
    heaviest = np.argsort(result.existence[3:], 1)[:, -3:]
    assert len(np.unique(np.take_along_axis(result.labels[3:], heaviest, 1))) == 3


@pytest.mark.study
def test_a_radars_first_detections_are_those_of_a_grid(rng):
    model = radar(float)
    scan = rng.uniform([20, -np.pi], [290, np.pi], (24, 2))
    result = gm.run_tracker(gm.PMB(24), model, scan[None], [1.0])
    offsets = np.stack(np.meshgrid(*[np.linspace(-5, 5, 41)] * 2), -1).reshape(-1, 2)
    for y in scan:
        ranges, bearings = (y + offsets * [1, 0.01]).T
        points = ranges[:, None] * np.column_stack([np.cos(bearings), np.sin(bearings)])
        weights = norm.pdf(offsets).prod(1) * norm.pdf(points, 0, 100).prod(1) * ranges / 16
        mean, first = np.average(points, 0, weights), 0.95 * 0.05 * weights.sum()
        slot = np.argmin(np.linalg.norm(result.means[0, :, :2] - mean[None], axis=1))
        assert_allclose(result.existence[0, slot], first / (first + 3 / (600 * np.pi)), 0.01)
        assert_allclose(result.means[0, slot, :2], mean, atol=0.06)
        spread = np.cov(points.T, aweights=weights, bias=True)
        assert_allclose(result.covariances[0, slot, :2, :2], spread, 0.01, 0.02)


@pytest.mark.study
def test_mixtures_and_probabilities_that_depend_on_the_state_against_a_grid():
    def detection(x, u):
        return 0.2 + 0.7 * jax.nn.sigmoid(x[0] - u)

    def survival(x, u):
        return 0.5 + 0.45 * jax.nn.sigmoid(x[0])

    def mixture(weights, means, variances):
        means, variances = np.array(means), np.array(variances)
        density = gm.GaussianMixture(weights, means[:, None], variances[:, None, None])
        return density, lambda x: norm.pdf(x[..., None], means, variances**0.5) @ weights

    (births, born), (jolts, jolt), (errors, error) = (
        mixture([0.4, 0.6], [-1.0, 1.0], [0.5, 1.0]),
        mixture([0.7, 0.3], [0.1, -0.1], [0.2, 0.4]),
        mixture([0.8, 0.2], [0.0, 0.3], [0.2, 0.5]),
    )
    model = gm.MultiTargetModel(
        gm.NonAdditive(lambda x, v, u: 0.9 * x + v, jolts),
        gm.Cluttered(gm.Additive(lambda x, u: x, errors), detection, 0.1, region=[(-9, 9)]),
        gm.Poisson(0.8, births),
        survival,
    )
    result = gm.run_tracker(gm.PMB(4), model, [[[0.5]], [[0.9]]], [0.3, -0.4])

    x, cell = np.linspace(-8, 8, 801, retstep=True)
    first, second = (np.asarray(detection(x[None], u)) for u in (0.3, -0.4))
    motion = jolt(x[:, None] - 0.9 * x) * np.asarray(survival(x[None], None)) * cell
    track, hidden = 0.8 * born(x) * first * error(0.5 - x), 0.8 * born(x) * (1 - first)
    evidence = 0.1 + track.sum() * cell
    scores = [np.log(evidence) - 1.8 - 0.8 * born(x) @ first * cell]
    track, hidden = motion @ track / evidence, motion @ hidden + 0.8 * born(x)
    # The tracker holds a track as one Gaussian.
    mean = np.average(x, weights=track)
    track = (
        track.sum() * cell * norm.pdf(x, mean, np.average((x - mean) ** 2, weights=track) ** 0.5)
    )
    unseen, new = 1 - track @ second * cell, hidden * second * error(0.9 - x)
    seen, untracked = track * second * error(0.9 - x), 0.1 + new.sum() * cell
    evidence = unseen * untracked + seen.sum() * cell
    scores.append(np.log(evidence) - 1.8 - hidden @ second * cell)
    weights = (seen + track * (1 - second) * untracked + new * unseen) / evidence * cell
    assert_allclose(result.log_likelihoods, scores, atol=0.01)
    assert_allclose(
        intensity_at(result, 1), intensity(weights, x[:, None], 0 * x[:, None, None]), 0.03
    )
    assert_allclose(result.undetected[1], hidden @ (1 - second) * cell, 0.02)


@pytest.mark.study
def test_many_states_and_sensors_in_continuous_time(rng):
    h, noise = rng.normal(size=(12, 10)), rng.uniform(0.5, 2, 12)
    sensor, births = gm.Additive(lambda x, u: h @ x, noise), gm.gaussian(np.zeros(10), 400.0)
    dynamics = gm.Continuous(lambda x, u: -0.02 * x, 0.1, 1.0)
    one = gm.StateSpaceModel(births, dynamics, sensor)
    runs = [np.asarray(gm.simulate(one, 6, key=jax.random.key(i))[1]) for i in range(2)]
    moved = 400 * np.exp(-0.04) + 0.1 * -np.expm1(-0.04) / 0.04
    start = gm.Poisson(2, gm.gaussian(np.zeros(10), moved))
    many = gm.MultiTargetModel(
        dynamics, gm.Cluttered(sensor, 1, 0), gm.Poisson(0, births), 1, start
    )
    result = gm.run_tracker(gm.PMB(3), many, np.stack(runs, 1))
    for slot, ys in enumerate(sorted(runs, key=lambda ys: ys[0, -1])):
        assert_allclose(result.means[:, slot], gm.run_filter(gm.EKF(), one, ys).means, 1e-5, 1e-6)


@pytest.mark.study
def test_a_crowd_needs_more_candidates_and_then_agrees_with_a_sweep(rng):
    model, n = drawn(0, f=np.eye(3), first_rate=20.0)
    scans = 0.3 * rng.normal(size=(3, 20, 2))
    with pytest.warns(gm.AccuracyWarning, match="max_candidates"):
        gm.run_tracker(gm.PMB(64, max_candidates=4), model, scans)
    whole, swept = (
        gm.run_tracker(gm.PMB(64, max_candidates=20), model, padded(scans, 3, places))
        for places in (20, 70)
    )
    assert_allclose(
        intensity_at(whole, 1), intensity(*plain_pmb.run(n, scans, 1e-9, 1e-9)[1]), 1e-3
    )
    assert_allclose(swept.log_likelihoods[:2], whole.log_likelihoods[:2], 1e-6)
    assert_allclose(intensity_at(swept, 1), intensity_at(whole, 1), 1e-5)
    spread = n.h @ n.covariance @ n.h.T + n.r
    first = 20 * n.detection * multivariate_normal.pdf(scans[0], n.h @ n.mean, spread)
    assert_allclose(whole.existence[0].sum(), np.sum(first / (first + n.clutter)))
