"""Smoothers of one Gaussian, against a dense solution, statsmodels and dynamax."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import (
    assert_moments,
    curved_case,
    curved_move,
    curved_observe,
    linear_case,
    linear_posterior,
)
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)


def stay(x, u):
    return x


@pytest.mark.parametrize(
    ("filter", "dtype", "options"),
    [
        (gm.EKF(), np.float64, {}),
        (gm.EKF(), np.float32, {}),
        (gm.UKF(), np.float64, {"additive": False}),
        (gm.EKF(), np.float64, {"d": 9, "m": 4}),
    ],
    ids=["float64", "float32", "non-additive", "wide"],
)
def test_linear_models_with_gaps_and_singular_noise(filter, dtype, options):
    for seed in range(3):
        *data, filtered = linear_case(seed, dtype, **options)
        result = gm.run_smoother(filter, *data)
        assert result.means.dtype == result.covariances.dtype == dtype
        assert_moments(result, *linear_posterior(*data)[:2], 1e-9 if dtype == np.float64 else 3e-4)
        assert_allclose(result.filtered.means, filtered[0], atol=1e-3)
        assert_allclose(result.log_likelihood, filtered[2].sum(), rtol=1e-4)


@pytest.mark.study
def test_against_statsmodels():
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    model, ys, inputs, _ = linear_case()
    f, b, q = inputs["F"], inputs["b"], np.asarray(model.dynamics.noise)
    peer = KalmanSmoother(2, 3)
    peer.bind(ys)
    peer["design"], peer["obs_cov"] = (
        np.nan_to_num(inputs["H"]).transpose(1, 2, 0),
        np.asarray(model.observation.noise),
    )
    peer["transition"], peer["state_intercept"] = (
        np.roll(f, -1, 0).transpose(1, 2, 0),
        np.roll(b, -1, 0).T,
    )
    peer["selection"], peer["state_cov"] = np.eye(3), q
    mean, spread = np.asarray(model.prior.means[0]), np.asarray(model.prior.covariances[0])
    peer.initialize_known(f[0] @ mean + b[0], f[0] @ spread @ f[0].T + q)
    found = peer.smooth()
    moments = found.smoothed_state.T, found.smoothed_state_cov.transpose(2, 0, 1)
    assert_moments(gm.run_smoother(gm.EKF(), model, ys, inputs), *moments, 1e-9)
    paths = np.asarray(gm.sample_paths(gm.EKF(), model, ys, 40_000, inputs, key=KEY))
    assert paths.shape == (40_000, 12, 3)
    paths = paths - moments[0]
    assert_allclose(paths.mean(0), 0, atol=0.03)
    neighbours = np.einsum("nti,ntj->ijt", paths[:, 1:], paths[:, :-1]) / len(paths)
    assert_allclose(neighbours, found.smoothed_state_autocov[..., :-1], atol=0.04)


def test_the_nile():
    from statsmodels.datasets import nile
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    flow = nile.load().data["volume"]

    def model(q, r):
        return gm.StateSpaceModel(gm.gaussian(0.0, 1e7), gm.Additive(stay, q), gm.Additive(stay, r))

    result = gm.run_smoother(gm.EKF(), model(1469.1, 15099.0), flow)
    peer = UnobservedComponents(flow.to_numpy(), "local level")
    peer.initialize_known([0.0], [[1e7 + 1469.1]])
    expected = peer.smooth([15099.0, 1469.1])
    assert_allclose(result.means, expected.smoothed_state.T, rtol=1e-7)
    assert_allclose(result.covariances, expected.smoothed_state_cov.T, rtol=1e-7)
    tuned = gm.tune(
        lambda m, _: -gm.run_filter(gm.EKF(), m, flow).log_likelihood,
        model(5000.0, 5000.0),
        key=KEY,
        where=lambda m: (m.dynamics.noise, m.observation.noise),
        progress=False,
    ).value
    assert_allclose(
        [tuned.dynamics.noise[0, 0], tuned.observation.noise[0, 0]], [1469.1, 15099], 0.02
    )


@pytest.mark.study
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_unscented", [False, True])
def test_against_dynamax(is_unscented):
    from dynamax import nonlinear_gaussian_ssm as peer

    model, ys, inputs = curved_case()
    inputs = np.full_like(inputs, 0.3)
    filter = gm.UKF(1.2, 2, 0.5) if is_unscented else gm.EKF()
    first = filter.predict(model, filter.init(model), inputs[0]).density
    forms = curved_move, model.dynamics.noise, curved_observe, model.observation.noise
    parameters = peer.ParamsNLGSSM(first.mean(), first.covariance(), *forms)
    with jax.numpy_rank_promotion("allow"):
        if is_unscented:
            settings = peer.UKFHyperParams(1.2, 2, 0.5)
            found = peer.unscented_kalman_smoother(
                parameters, jnp.asarray(ys), settings, jnp.asarray(inputs)
            )
        else:
            found = peer.extended_kalman_smoother(
                parameters, jnp.asarray(ys), inputs=jnp.asarray(inputs)
            )
    result = gm.run_smoother(filter, model, ys, inputs)
    assert_moments(result, found.smoothed_means, found.smoothed_covariances, 1e-6)


@pytest.mark.study
def test_contracting_dynamics_without_noise_do_not_magnify_rounding(dtype):
    model, ys, inputs, _ = linear_case(0, dtype, steps=80)
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    inputs["F"][:] = turn @ np.diag([0.99, 0.5, 0.2]) @ turn.T
    model = eqx.tree_at(lambda m: m.dynamics.noise, model, jnp.zeros((3, 3), dtype))
    result = gm.run_smoother(gm.EKF(), model, ys, inputs)
    assert_moments(
        result, *linear_posterior(model, ys, inputs)[:2], 0.01 if dtype == np.float64 else 0.2
    )


def test_an_angle_that_crosses_the_cut():
    def run(start):
        model = gm.StateSpaceModel(
            gm.gaussian(start, 0.1), gm.Additive(stay, 0.02, [0]), gm.Additive(stay, 0.3, [0])
        )
        return gm.run_smoother(gm.EKF(), model, reference.wrap(start + np.sin(np.arange(20.0))))

    assert_allclose(reference.wrap(run(3.1).means - 3.1), run(0.0).means, atol=1e-9)


def test_jit_vmap_grad_and_failures():
    model, ys, inputs = curved_case()

    @jax.jit
    def loss(scale, inputs):
        scaled = eqx.tree_at(lambda m: m.dynamics.noise, model, scale * model.dynamics.noise)
        result = gm.run_smoother(gm.EKF(), scaled, ys, inputs, throw=False)
        return jnp.sum(result.means[0] + result.variances[1]), result.status

    broken = np.where(np.arange(8) == 5, np.nan, inputs)
    values, status = jax.vmap(loss)(
        jnp.array([1.001, 0.999, 1]), np.stack([inputs, inputs, broken])
    )
    assert np.isnan(values[2]) and status.step.tolist() == [-1, -1, 5]
    slope = jax.grad(loss, has_aux=True)(1.0, inputs)[0]
    assert_allclose(slope, (values[0] - values[1]) / 0.002, rtol=1e-4)


@pytest.mark.study
def test_metrics_plots_and_studies_take_smoothed_results():
    from matplotlib.figure import Figure

    model, _, inputs, _ = linear_case(gaps=False)
    key = jax.random.fold_in(KEY, 1)
    states, ys = gm.simulate(model, 12, key=key, inputs=inputs)
    result = gm.run_smoother(gm.EKF(), model, ys, inputs, save="densities")
    study = gm.monte_carlo(
        gm.EKF(), model, 64, 12, key=KEY, inputs=inputs, smooth=True, progress=False
    )
    for metric in ("mse", "lpe", "nees"):
        assert_allclose(getattr(study, metric)[1], getattr(gm, metric)(result, states))
    assert abs(study.nees.mean() - 3) < 0.4
    line = gm.plot.track(Figure().subplots(), result, [1])
    assert_allclose(line.get_ydata(), result.means[:, 1])
    assert_allclose(
        gm.plot.nees(Figure().subplots(), result, states).get_ydata().mean(), study.nees[1]
    )


def test_refusals_come_before_any_compilation(compilations):
    model, ys, inputs, _ = linear_case()
    filters = gm.AGSF(100), gm.EKF()
    compilations.clear()
    with pytest.raises(ValueError, match="Smoothing 100,000 steps.*max_bytes"):
        gm.run_smoother(filters[0], model, np.zeros((100_000, 2)), max_bytes=1e8)
    with pytest.raises(ValueError, match="paths.*max_bytes"):
        gm.sample_paths(filters[1], model, ys, 10**12, inputs, key=KEY)
    with pytest.raises(ValueError, match="`save`"):
        gm.run_smoother(filters[1], model, ys, inputs, save="last")
    assert not compilations


def test_zero_steps():
    model = curved_case()[0]
    assert gm.run_smoother(gm.EKF(), model, np.zeros((0, 2)), np.zeros(0)).means.shape == (0, 2)
