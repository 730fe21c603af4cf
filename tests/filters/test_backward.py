"""Smoothers of mixtures and of particles, against enumerations and grids."""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import (
    assert_moments,
    curved_case,
    linear_case,
    linear_posterior,
    linear_steps,
    published,
)
from numpy.testing import assert_allclose
from support import exact

import gmjax as gm

KEY = jax.random.key(0)
study = functools.partial(pytest.param, marks=pytest.mark.study)


@pytest.mark.parametrize(
    ("filter", "dtype"), [(gm.RecursiveAGSF(4), np.float32), study(gm.AGSF(4), np.float64)]
)
def test_linear_models_give_the_exact_density(filter, dtype):
    *data, _ = linear_case(dtype=dtype)
    result = gm.run_smoother(filter, *data, save="densities")
    means, covariances, _ = linear_posterior(*data)
    assert_moments(result, means, covariances, 1e-3 if dtype == np.float32 else 1e-7)
    heights = -np.linalg.slogdet(2 * np.pi * covariances)[1] / 2
    assert_allclose(result.densities.log_prob(means), heights, atol=2e-3)


def with_full_noise(model):
    noise = model.dynamics.noise
    return eqx.tree_at(lambda m: m.dynamics.noise, model, noise + 0.2 * jnp.eye(len(noise)))


@pytest.mark.parametrize(
    ("filter", "error", "options"),
    [
        (gm.BootstrapFilter(20_000), 0.15, {}),
        (gm.EnKF(5000), 0.15, {}),
        study(gm.AuxiliaryFilter(20_000), 0.15, {"additive": False}),
        study(gm.EnGMF(5000), 0.25, {}),
        study(published(200, 2, 0.9), 0.3, {}),
        study(gm.ProgressiveFilter(2, 120), 0.2, {}),
        study(gm.BlobFilter(0.6 * np.eye(2), 20), 0.2, {}),
        study(gm.MomentFilter(4, 2), 0.1, {"d": 1}),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_other_filter_has_a_backward_pass(filter, error, options):
    model, *data, _ = linear_case(**{"d": 2, **options})
    model = with_full_noise(model)
    result = gm.run_smoother(filter, model, *data, KEY)
    means, covariances, _ = linear_posterior(model, *data)
    assert_moments(result, means, covariances, error)
    assert np.abs(result.means - means).max() < np.abs(result.filtered.means - means).max() / 2


@pytest.mark.study
def test_particles_name_another_filter_where_they_cannot_be_smoothed():
    prior, sensor = gm.gaussian([0.0, 0.0], 1.0), gm.Additive(lambda x, u: x[0], 9.0)
    for noise, cause in ((0.0, "every direction"), (1e-12, "too small")):
        coast = gm.Additive(lambda x, u: jnp.stack([x[0] + x[1], x[1]]), [noise, 1.0])
        model = gm.StateSpaceModel(prior, coast, sensor)
        with pytest.raises(gm.FilterError, match=f"few particles.*{cause}.*RecursiveAGSF"):
            gm.run_smoother(gm.BootstrapFilter(200), model, np.zeros(400), key=KEY)


@pytest.mark.study
def test_mixture_noise_against_all_histories():
    model, ys, inputs, _ = linear_case(d=2, steps=4, gaps=False)
    shifts, spreads = (
        np.array([[0.0, 0], [2, -1]]),
        np.array([0.1 * np.eye(2), [[1, 0.4], [0.4, 0.6]]]),
    )
    plain, histories = linear_steps(model, inputs), []
    for terms in itertools.product(range(2), repeat=4):
        steps = [
            (f, b + shifts[i], spreads[i], *r)
            for (f, b, _, *r), i in zip(plain, terms, strict=True)
        ]
        histories.append((np.log([0.7, 0.3])[list(terms)].sum(), steps, ys))
    prior = np.asarray(model.prior.means[0]), np.asarray(model.prior.covariances[0])
    means, covariances, *_ = reference.over_histories(*prior, histories)
    noise = gm.GaussianMixture([0.7, 0.3], shifts, spreads)
    model = gm.StateSpaceModel(
        model.prior, gm.Additive(model.dynamics.fn, noise), model.observation
    )
    assert_moments(
        gm.run_smoother(gm.RecursiveAGSF(16), model, ys, inputs), means, covariances, 0.05
    )


@pytest.mark.study
def test_the_growth_model_against_a_grid():
    model, inputs = gm.problems.growth_model(40)
    for seed in range(2):
        ys = gm.simulate(model, 40, key=jax.random.key(seed), inputs=inputs)[1]
        truth = exact.smoothed_on_a_line(model, ys, inputs, size=600)
        result = gm.run_smoother(gm.RecursiveAGSF(32), model, ys, inputs)
        assert (
            truth.excess_error(result.means, 1)
            < 0.01
            < truth.excess_error(result.filtered.means, 1)
        )
        assert_allclose(result.variances.sum(), truth.variances.sum(), rtol=0.1)


@pytest.mark.study
@pytest.mark.parametrize(
    "filter", [gm.RecursiveAGSF(32), gm.BootstrapFilter(5000)], ids=["mixture", "particles"]
)
def test_paths_of_the_growth_model_against_a_grid(filter):
    model, inputs = gm.problems.growth_model(40)
    ys = gm.simulate(model, 40, key=KEY, inputs=inputs)[1]
    truth = exact.smoothed_on_a_line(model, ys, inputs, size=600)
    paths = gm.sample_paths(filter, model, ys, 1000, inputs, key=KEY)
    assert truth.excess_error(paths.mean(0), 1) < 0.03
    assert_allclose(paths.var(0).sum(), truth.variances.sum(), rtol=0.15)


@pytest.mark.study
def test_a_later_sign_blind_sensor_gives_an_earlier_gaussian_two_modes():
    model = exact.sensor_model(lambda x, u: x**2, 1.0, 0.05)
    first = gm.run_smoother(
        gm.RecursiveAGSF(16), model, [np.nan, np.nan, 2.0], save="densities"
    ).densities[0]
    assert first.prob(np.zeros(1)) < 1e-3
    assert_allclose([first.cdf(0.0), first.covariance()[0, 0]], [0.5, 1.96], atol=0.03)


@pytest.mark.study
def test_the_gradient_of_a_mixture_smoother():
    model, ys, inputs = curved_case(steps=4)

    @jax.jit
    @jax.value_and_grad
    def loss(scale):
        scaled = eqx.tree_at(lambda m: m.dynamics.noise, model, scale * model.dynamics.noise)
        return jnp.sum(gm.run_smoother(gm.GSF(3), scaled, ys, inputs).means[0])

    assert_allclose(loss(1.0)[1], (loss(1 + 1e-6)[0] - loss(1 - 1e-6)[0]) / 2e-6, rtol=1e-4)
