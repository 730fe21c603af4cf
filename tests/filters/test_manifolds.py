"""Filters and smoothers on manifolds, and on states with named parts."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import manifold_models as mm
import numpy as np
import pytest
from manifold_models import attitude_data, attitude_model, differences, numpy_smoother
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import gmjax as gm

KEY = jax.random.key(1)
study = pytest.mark.study
long = [study, pytest.mark.long]


def with_parts(model, **parts):
    return gm.StateSpaceModel(
        **{x: getattr(model, x) for x in ("prior", "dynamics", "observation")} | parts
    )


def test_the_ekf_and_its_smoother_are_the_error_state_ones(dtype):
    _, ys, inputs = attitude_data()
    filtered, smoothed, log_likelihood = numpy_smoother(ys, inputs)
    result = gm.run_smoother(gm.EKF(), attitude_model(dtype), ys.astype(dtype), inputs)
    tolerance = 2e-4 if dtype == np.float32 else 1e-7
    assert result.means["R"].quaternion.dtype == result.covariances.dtype == dtype
    assert max(*differences(result.filtered, filtered), *differences(result, smoothed)) < tolerance
    assert_allclose(result.log_likelihood, log_likelihood, atol=tolerance)
    s = result.tangent_slices["bias"]
    assert_allclose(result.variances["bias"], np.diagonal(result.covariances[:, s, s], 0, 1, 2))


def read_attitude(x, u):
    return x["R"]


def attitude_readings():
    states, _, inputs = attitude_data()
    quaternions = np.array(states["R"].plus(0.1 * inputs["direction"]).quaternion)
    quaternions[::2] *= -1
    quaternions[4, 2] = np.nan
    return gm.SO3(quaternions), inputs


def test_a_sensor_may_return_a_rotation():
    readings, inputs = attitude_readings()
    ys = [None if t == 4 else mm.as_scipy(readings[t]) for t in range(12)]
    filtered, _, log_likelihood = numpy_smoother(ys, inputs, reads_attitude=True)
    model = with_parts(attitude_model(), observation=gm.Additive(read_attitude, mm.SENSOR))
    result = gm.run_filter(gm.EKF(), model, readings, inputs, save="innovations")
    assert max(differences(result, filtered)) < 1e-7
    assert_allclose(result.log_likelihood, log_likelihood, atol=1e-7)
    used = np.arange(12) != 4
    log_determinants = np.linalg.slogdet(2 * np.pi * result.innovation_covariances[used])[1]
    squares = gm.nis(result, average=False)
    assert_allclose(-2 * result.log_likelihoods[used], squares[used] + log_determinants)
    assert not np.any(result.innovations[4]) and not np.any(result.innovation_covariances[4])


@pytest.mark.parametrize(
    "filter",
    [
        gm.UKF(),
        pytest.param(gm.GSF(1, gm.GaussHermite(2)), marks=long),
        pytest.param(gm.GSF(5, prior_rho=0.9999), marks=long),
        pytest.param(gm.AGSF(4), marks=study),
    ],
    ids=["UKF", "GaussHermite", "GSF", "AGSF"],
)
def test_where_the_noise_is_small_every_smoother_is_the_extended_one(filter):
    _, ys, inputs = attitude_data(scale=1e-3)
    model = attitude_model(scale=1e-3)
    expected = gm.run_smoother(gm.EKF(), model, ys, inputs)
    found = gm.run_smoother(filter, model, ys, inputs)
    assert max(differences(found.filtered, mm.as_reference(expected.filtered))) < 0.002
    assert max(differences(found, mm.as_reference(expected))) < 0.02


@pytest.mark.parametrize("std", [0.26, 1.8])
def test_a_heading_that_nothing_measures_keeps_its_uncertainty(std):
    prior = gm.gaussian(gm.SO3.exp(np.array([0, 0, 3.1])), np.array([0.01, 0.01, std]) ** 2)
    model = gm.StateSpaceModel(prior, STILL, gm.Additive(first_entry, 1.0))
    result = gm.run_filter(gm.UKF(), model, np.full(1000, np.nan))
    assert_allclose(result.covariances[-1], prior.covariances[0], atol=1e-11)


def first_entry(rotation, u):
    return rotation.as_matrix()[0, 0]


STILL = gm.Additive(lambda x, u: x, 0.0)


def wide_model(sensor):
    prior = gm.gaussian(gm.SO3.exp(mm.START[0]), mm.covariance(3, 0.5, 4))
    noise = mm.covariance(3, 0.15, 5)
    return gm.StateSpaceModel(prior, gm.Additive(lambda r, u: r @ gm.SO3.exp(u), noise), sensor)


def mean_matrices(densities):
    def of(density):
        if isinstance(density, gm.GaussianMixture):
            density = gm.DiracMixture(density.sample(40_000, key=KEY))
        return jnp.einsum("k,kij->ij", density.weights, density.points.as_matrix())

    return np.asarray(jax.jit(jax.vmap(of))(densities))


def importance_sampling(model, rates, log_likelihood):
    """The filtered and the smoothed mean rotation matrices, and the log-likelihood, by SciPy."""
    rng, count = np.random.default_rng(0), 400_000

    def draw(covariance):
        return Rotation.from_rotvec(rng.multivariate_normal(np.zeros(3), covariance, count))

    x = mm.as_scipy(model.prior.mean()) * draw(model.prior.covariances[0])
    weights, matrices, filtered = np.ones(count), [], []
    for t, rate in enumerate(rates):
        x = x * Rotation.from_rotvec(rate) * draw(model.dynamics.noise)
        weights = weights * np.exp(log_likelihood(t, x))
        matrices.append(x.as_matrix())
        filtered.append(np.average(matrices[-1], 0, weights))
    return np.array(filtered), np.average(matrices, 1, weights), np.log(weights.mean())


@study
@pytest.mark.optimized
@pytest.mark.parametrize(
    "filter", [gm.RecursiveAGSF(32), gm.BootstrapFilter(50_000)], ids=["recursive", "particles"]
)
def test_a_wide_posterior_against_importance_sampling(filter):
    model = wide_model(gm.Additive(lambda r, u: r.as_matrix()[0, :2] ** 2, 0.1**2))
    rates = np.array([[0.4, -0.3, 0.2], [0.1, 0.5, -0.6], [-0.3, 0.2, 0.4]])
    ys = np.array([[0.3, 0.1], [0.2, 0.4], [0.35, 0.2]])

    def log_likelihood(t, x):
        squares = np.sum((x.as_matrix()[:, 0, :2] ** 2 - ys[t]) ** 2, 1)
        return -squares / 0.02 - np.log(2 * np.pi * 0.01)

    filtered, smoothed, total = importance_sampling(model, rates, log_likelihood)
    result = gm.run_smoother(filter, model, ys, rates, KEY, save="densities")
    for densities, exact in ((result.filtered.densities, filtered), (result.densities, smoothed)):
        variance = np.sum(3 - np.sum(exact**2, (1, 2)))
        assert np.sum((mean_matrices(densities) - exact) ** 2) / variance < 0.01
    # 32 components are 0.14 too low, and estimate their error at 0.18. 256 are 0.04 too low.
    assert_allclose(result.log_likelihood, total, atol=0.2)


@study
@pytest.mark.parametrize("filter", [gm.GSF(2, prior_rho=1), gm.BootstrapFilter(20_000)])
def test_a_sensor_that_may_be_half_a_turn_off_gives_two_modes(filter):
    flip = np.array([0, 0, np.pi])
    noise = gm.GaussianMixture([0.7, 0.3], [0 * flip, flip], [0.2**2, 0.2**2])
    means = gm.SO3.exp(np.array([[0.3, 0, 0], [0.3, 0, 0]])).plus(np.array([0 * flip, flip]))
    prior = gm.GaussianMixture([0.5, 0.5], means, [0.1**2, 0.1**2])
    model = gm.StateSpaceModel(prior, STILL, gm.Additive(lambda r, u: r, noise))
    result = gm.run_filter(filter, model, means[:1], key=KEY)
    density = result.final_state.density
    points = density.means if isinstance(density, gm.GaussianMixture) else density.points
    is_first = np.linalg.norm(jax.vmap(lambda x: x.minus(means[0]))(points), axis=1) < 1.5
    # Half a turn away, the noise across the axis is narrower by 2 / π.
    flipped = 0.3 / (0.01 + 0.04 * (2 / np.pi) ** 2)
    assert_allclose(density.weights @ is_first, 14 / (14 + flipped), atol=0.015)


class Robot(NamedTuple):
    heading: gm.SO2
    place: jax.Array
    scale: jax.Array


def drive(x, u):
    direction = jnp.stack([jnp.cos(x[0]), jnp.sin(x[0])])
    return jnp.concatenate([x[:1] + u, x[1:3] + x[3] * direction, x[3:]])


def drive_robot(x, u):
    place = x.place + x.scale * (x.heading @ jnp.array([1.0, 0.0]))
    return x._replace(heading=x.heading @ gm.SO2.exp(u), place=place)


@pytest.mark.parametrize("filter", [gm.UKF(), pytest.param(gm.RecursiveAGSF(8), marks=long)])
def test_a_planar_rotation_is_filtered_as_an_angle(filter):
    prior, noise = mm.covariance(4, 0.5, 6), [0.01, 0.02, 0.03, 0.0]
    plain = gm.StateSpaceModel(
        gm.gaussian([3.1, 1, 2, 1], prior),
        gm.Additive(drive, noise, angles=[0]),
        gm.Additive(lambda x, u: x[1:3] ** 2 / 5, 0.1),
    )
    named = gm.StateSpaceModel(
        gm.gaussian(Robot(gm.SO2(3.1), [1, 2], 1), prior),
        gm.Additive(drive_robot, Robot(0.01, [0.02, 0.03], 0)),
        gm.Additive(lambda x, u: x.place**2 / 5, 0.1),
    )
    turns = np.linspace(-1, 1, 6)
    _, ys = gm.simulate(plain, 6, key=KEY, inputs=turns)
    expected, found = (gm.run_filter(filter, model, ys, turns) for model in (plain, named))
    assert_allclose(np.c_[found.means.heading.angle, *found.means[1:]], expected.means, atol=1e-9)
    assert_allclose(found.covariances, expected.covariances, atol=1e-9)


class Attitude(eqx.Module):
    rotation: mm.MatrixRotation
    bias: jax.Array


def test_a_manifold_of_ones_own_with_a_noise_that_is_not_additive():
    _, ys, inputs = attitude_data()

    def turn(x, v, u):
        rotation = x.rotation.plus((u["rate"] - x.bias) * mm.DT)
        return Attitude(rotation.plus(v[:3]), x.bias + v[3:])

    mean = Attitude(mm.MatrixRotation(gm.SO3.exp(mm.START[0]).as_matrix()), mm.START[1])
    noise = jax.scipy.linalg.block_diag(mm.PROCESS["R"], mm.PROCESS["bias"] * np.eye(3))
    sensor = gm.Additive(lambda x, u: x.rotation.matrix.T @ u["direction"] + x.bias / 10, mm.SENSOR)
    model = gm.StateSpaceModel(gm.gaussian(mean, mm.PRIOR), gm.NonAdditive(turn, noise), sensor)
    result = gm.run_filter(gm.EKF(), model, ys, inputs)
    filtered, _, _ = numpy_smoother(ys, inputs)
    assert_allclose(
        result.means.rotation.matrix, [x[0].as_matrix() for x, _ in filtered], atol=1e-8
    )
    assert_allclose(result.covariances, [p for _, p in filtered], atol=1e-9)


@study
def test_continuous_dynamics_against_many_small_steps(request):
    rate, diffusion = np.array([1.0, -2.0, 0.5]), {"R": mm.covariance(3, 0.1, 7), "bias": 0.01}

    def drift(x, u):
        return {"R": rate - x["bias"], "bias": x["R"] @ jnp.array([0.3, 0, 0])}

    def step(x, u):
        rates = drift(x, u)
        return {"R": x["R"].plus(rates["R"] / 4000), "bias": x["bias"] + rates["bias"] / 4000}

    base = with_parts(attitude_model(), observation=gm.Additive(read_attitude, 1.0))
    small = with_parts(
        base, dynamics=gm.Additive(step, jax.tree.map(lambda x: x / 4000, diffusion))
    )
    model = with_parts(base, dynamics=gm.Continuous(drift, diffusion))
    expected = mm.as_reference(gm.forecast(gm.EKF(), small, gm.EKF().init(small), 4000))[-1:]
    found = gm.forecast(gm.EKF(), model, gm.EKF().init(model), 1)
    assert max(differences(found, expected)) < 0.002
    assert_allclose(found.observation_means.minus(found.means["R"]), 0, atol=1e-12)
    for filter in (gm.UKF(), gm.BootstrapFilter(4000))[: 2 * request.config.getoption("--long")]:
        found = gm.forecast(filter, model, filter.init(model, key=KEY), 1, key=KEY)
        assert max(differences(found, expected)) < 0.12


@study
def test_modes_that_agree_change_nothing():
    _, ys, inputs = attitude_data()
    model = attitude_model()
    again = gm.Additive(lambda x, u: mm.turn(x, u), mm.PROCESS)
    transition = [[0.9, 0.1], [0.3, 0.7]]
    switching = gm.SwitchingModel(
        model.prior, [model.dynamics, again], model.observation, transition
    )
    filtered, smoothed, _ = numpy_smoother(ys, inputs)
    result = gm.run_smoother(gm.IMM(), switching, ys, inputs)
    assert max(differences(result.filtered, filtered)) < 1e-7
    assert max(differences(result, smoothed)) < 0.02
    states, _ = gm.simulate(switching, 12, key=jax.random.key(0), inputs=inputs)
    assert_allclose(states["R"].minus(attitude_data()[0]["R"]), 0, atol=1e-12)


@study
def test_sampled_paths_have_the_smoothers_moments():
    _, ys, inputs = attitude_data()
    paths = gm.sample_paths(gm.EKF(), attitude_model(), ys, 20_000, inputs, key=KEY)
    densities = jax.vmap(gm.DiracMixture, 1)(paths)

    class Moments:
        means, covariances = densities.mean(), densities.covariance()

    assert max(differences(Moments, numpy_smoother(ys, inputs)[1])) < 0.05


@study
@pytest.mark.parametrize("gradient", ["exact", pytest.param("linearized", marks=long)])
def test_gradients_agree_with_finite_differences(gradient):
    """With a small noise the model is nearly linear, so both kinds of gradient are exact."""
    scale = 1.0 if gradient == "exact" else 1e-3
    _, ys, inputs = attitude_data(scale=scale)
    model = attitude_model(scale=scale)

    def log_likelihood(p):
        mean = model.prior.mean()
        prior = gm.gaussian(mean | {"R": mean["R"].plus(scale * p[:3])}, scale**2 * mm.PRIOR)
        noise = {"R": scale**2 * p[3] * mm.PROCESS["R"], "bias": scale**2 * mm.PROCESS["bias"]}
        sensor = gm.Additive(mm.see, scale**2 * p[4] * mm.SENSOR)
        changed = gm.StateSpaceModel(prior, gm.Additive(mm.turn, noise), sensor)
        return gm.run_filter(gm.EKF(), changed, ys, inputs, gradient=gradient).log_likelihood

    at = np.array([0, 0, 0, 1.0, 1.0])
    values = jax.jit(jax.vmap(log_likelihood))(at + 1e-5 * np.r_[np.eye(5), -np.eye(5)])
    expected = (values[:5] - values[5:]) / 2e-5
    assert_allclose(jax.jit(jax.grad(log_likelihood))(at), expected, 1e-6, 0.01 * (scale < 1))


@study
def test_a_study_finds_the_filter_consistent_and_resumes(tmp_path):
    _, _, inputs = attitude_data()
    model = with_parts(attitude_model(), observation=gm.Additive(read_attitude, mm.SENSOR))
    options = {"key": KEY, "inputs": inputs, "checkpoint": tmp_path, "progress": False}
    gm.monte_carlo(gm.EKF(), model, num_steps=12, num_runs=200, batch_size=200, **options)
    result = gm.monte_carlo(gm.EKF(), model, num_steps=12, num_runs=400, batch_size=200, **options)
    assert_allclose(np.mean(result.nees), 6, atol=0.3)


@study
@pytest.mark.optimized
def test_a_noise_that_is_given_by_part_is_learnt():
    _, _, inputs = attitude_data(400)
    model = with_parts(attitude_model(), observation=gm.Additive(read_attitude, 0.02**2))
    truth = with_parts(model, dynamics=gm.Additive(mm.turn, {"R": 0.05**2, "bias": 0.0}))
    _, readings = gm.simulate(truth, 400, key=KEY, inputs=inputs)
    start = with_parts(model, dynamics=gm.Additive(mm.turn, {"R": 1.0, "bias": 0.0}))
    fit = gm.fit_model(
        gm.EKF(), lambda x: x, start, readings, inputs, where=lambda x: x.dynamics.noise["R"]
    )
    assert fit.converged
    assert_allclose(fit.model.dynamics.noise["R"], 0.05**2, rtol=0.15)


@study
def test_an_exact_reading_that_is_repeated_adds_nothing():
    sensor = gm.Additive(lambda x, u: x["bias"][0] + x["bias"][1], 0.0)
    dynamics = gm.Additive(mm.turn, {"R": 0.01, "bias": 0.0})
    model = with_parts(attitude_model(), dynamics=dynamics, observation=sensor)
    result = gm.run_filter(gm.EKF(), model, np.full(12, 0.2), attitude_data()[2])
    assert result.log_likelihoods[0] != 0 and not np.any(result.log_likelihoods[1:])
    assert_allclose(result.means["bias"][:, :2].sum(1), 0.2, atol=1e-14)


def several_parts(x, u):
    return {
        "up": gm.UnitVector(x["R"].inverse() @ u["direction"]),
        "pose": gm.SE3(x["R"], x["bias"]),
    }


def narrow(**parts):
    return with_parts(attitude_model(scale=1e-3), **parts)


ONE = gm.IndependentNoise([0.5, 0.5], [0, 0], [1e-8, 1e-8])
SEVERAL = {"observation": gm.Additive(several_parts, {"up": 1e-8, "pose": 1e-7})}
NOISE_AS_INPUT = {
    "dynamics": gm.NonAdditive(lambda x, v, u: mm.turn(x, u | {"rate": u["rate"] + v}), [1e-8] * 3),
    "observation": gm.NonAdditive(lambda x, v, u: gm.SO3.exp(v) @ x["R"], [1e-8] * 3),
}
COMBINATIONS = {
    "several parts, UKF": (gm.UKF(), SEVERAL),
    "several parts, iterated": (gm.GSF(1, gm.Iterated()), SEVERAL),
    "noise as input, UKF": (gm.UKF(), NOISE_AS_INPUT),
    "noise as input, recursive": (gm.RecursiveAGSF(4), NOISE_AS_INPUT),
    "noise as input, AGSF": (gm.AGSF(2), NOISE_AS_INPUT),
    "independent noise": (gm.UKF(), {"observation": gm.Additive(mm.see, ONE)}),
    "a noise of u": (
        gm.UKF(),
        {"observation": gm.Additive(several_parts, lambda u: {"up": 1e-8, "pose": 1e-7})},
    ),
    "adaptive rho": (
        gm.AGSF(2, 3, 1, gm.AdaptiveRho(), lambda u, x, p: x["bias"][0] * 0 + 0.5),
        {},
    ),
    "clutter": (
        gm.GSF(2, prior_rho=1),
        {"observation": gm.Cluttered(gm.Additive(mm.see, 1e-8), 0.8, 0.1)},
    ),
}


@study
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=long if i else ()) for i, x in enumerate(COMBINATIONS)]
)
def test_where_the_noise_is_small_other_features_agree_with_the_ekf(name):
    filter, parts = COMBINATIONS[name]
    model, inputs = narrow(**parts), attitude_data()[2]
    states, ys = gm.simulate(model, 12, key=KEY, inputs=inputs)
    expected = gm.run_filter(gm.EKF(), model, ys, inputs)
    found = gm.run_filter(filter, model, ys, inputs)
    assert max(differences(found, mm.as_reference(expected))) < 0.02
    assert_allclose(found.log_likelihood, expected.log_likelihood, atol=0.05)
    assert 1 < gm.nees(expected, states) < 15


@study
def test_step_by_step_and_in_a_batch(tmp_path):
    readings, inputs = attitude_readings()
    model, filter = with_parts(attitude_model(), observation=READS_ATTITUDE), gm.EKF()

    def run(readings):
        return gm.run_filter(filter, model, readings, inputs).final_state.density

    batch = jax.jit(jax.vmap(run))(jax.tree.map(lambda x: jnp.stack([x[::-1], x]), readings))
    state = filter.init(model)
    for t in range(12):
        u = {name: x[t] for name, x in inputs.items()}
        gm.save(tmp_path / "state", filter.predict(model, state, u))
        y = None if t == 4 else readings[t]
        state, _ = filter.update(model, gm.load(tmp_path / "state"), y, u)
    assert eqx.tree_equal(state.density, batch[1], atol=1e-12)


def test_a_plot_shows_the_parts_that_are_vectors():
    states, ys, inputs = attitude_data()
    result = gm.run_smoother(gm.EKF(), attitude_model(), ys, inputs)
    ax = Figure().subplots()
    gm.plot.track(ax, result, [4], states=states)
    truth, means = (line.get_ydata() for line in ax.lines)
    assert_allclose([truth, means], [states["bias"][:, 1], result.means["bias"][:, 1]])
    with pytest.raises(ValueError, match=r"part \['R'\]"):
        gm.plot.track(ax, result, [0])


def run_with(filter=None, ys=None, run=gm.run_filter, **parts):
    _, observations, inputs = attitude_data()
    model = with_parts(attitude_model(), **parts)
    run(filter or gm.EKF(), model, observations if ys is None else ys, inputs, KEY)


def returning(change):
    return lambda: run_with(dynamics=gm.Additive(lambda x, u: change(x), 0.1))


READS_ATTITUDE = gm.Additive(read_attitude, 0.1)
READINGS = gm.SO3(np.ones((12, 4)))
PLAIN = {"prior": gm.gaussian(np.zeros(3), 1), "dynamics": STILL}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (returning(lambda x: {"R": x["R"]}), r"`dynamics` lacks the part \['bias'\]"),
        (returning(lambda x: x | {"b": 0.0}), r"unknown part \['b'\]"),
        (returning(lambda x: x["bias"]), r"must have the parts \['R'\], \['bias'\]"),
        (returning(lambda x: x | {"R": x["R"].quaternion}), r"at \['R'\], must be a SO3"),
        (returning(lambda x: x | {"bias": x["bias"][:2]}), r"at \['bias'\].*\(3,\); got.*\(2,\)"),
        (returning(lambda x: x[0]), r"x is a dict with the parts \['R'\], \['bias'\]"),
        (lambda: run_with(dynamics=gm.Additive(mm.turn, {"R": 1})), r"noise` lacks.*'bias'"),
        (lambda: run_with(dynamics=gm.Additive(mm.turn, {"R": [1] * 4, "bias": 1})), r"noise\['R"),
        (lambda: run_with(dynamics=gm.Additive(mm.turn, np.eye(7))), "dimension 7.*dimension 6"),
        (lambda: run_with(dynamics=gm.Additive(mm.turn, 1, angles=[0])), "gm.SO2"),
        (lambda: run_with(dynamics=gm.NonAdditive(lambda x, v, u: x, mm.PROCESS)), "slice v"),
        (lambda: run_with(ys=READINGS.quaternion, observation=READS_ATTITUDE), "not be one array"),
        (lambda: run_with(ys=READINGS), "`observations` must be an array"),
        (lambda: run_with(ys={"R": READINGS}, observation=READS_ATTITUDE), "must be one part"),
        (lambda: run_with(ys=gm.SO3(np.zeros((12, 4))), observation=READS_ATTITUDE), "zero length"),
        (lambda: run_with(gm.EnKF(10)), "EnKF, which does not support a state with named parts"),
        (lambda: run_with(gm.ProgressiveFilter(2)), "ProgressiveFilter, which does not support"),
        (lambda: run_with(gm.BlobFilter(np.eye(6), 4)), "BlobFilter, which does not support"),
        (
            lambda: run_with(
                gm.EnKF(10),
                READINGS,
                **PLAIN,
                observation=gm.Additive(lambda x, u: gm.SO3.exp(x), 1),
            ),
            "EnKF, which does not support a measurement",
        ),
        (lambda: run_with(gm.GSF(1, gm.Iterated()), run=gm.run_smoother), "Iterated `rule` does"),
        (lambda: gm.Poisson(1, attitude_model().prior), "`density` has named parts"),
    ],
)
def test_mistakes_are_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
