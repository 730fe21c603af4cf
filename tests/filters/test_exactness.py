"""Where the posterior is known exactly, the filters give it."""

import jax
import numpy as np
import pytest
import reference
from cases import (
    assert_result,
    linear_case,
    linear_move,
    linear_move_with_noise,
    linear_observe,
    mixture_case,
    published,
)
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)
FILTERS = {
    "EKF": gm.EKF,
    "UKF": gm.UKF,
    "cubature": lambda: gm.GSF(1, gm.Cubature()),
    "gauss-hermite": lambda: gm.GSF(1, gm.GaussHermite(2)),
    "S2KF": lambda: gm.GSF(1, gm.LCDPoints()),
    "AGSF at rho 1": lambda: gm.AGSF(4, predict_rho=1, update_rho=1),
    "published AGSF at rho 1": lambda: published(4, rho=1),
    "adaptive AGSF": lambda: gm.AGSF(
        2, 2, 2, gm.AdaptiveRho(), gm.DirectionalRho(), reducer=gm.Runnalls()
    ),
    "blob filter": lambda: gm.BlobFilter(1e3 * np.eye(3), 4),
    "default AGSF": lambda: gm.AGSF(4),
}
STUDIES = "S2KF", "published AGSF at rho 1", "adaptive AGSF", "blob filter"


@pytest.mark.parametrize(
    ("name", "additive", "dtype"),
    [
        pytest.param(name, True, np.float64, marks=[pytest.mark.study] * (name in STUDIES))
        for name in FILTERS
    ]
    + [(name, False, np.float64) for name in ("EKF", "UKF", "gauss-hermite", "default AGSF")]
    + [(name, True, np.float32) for name in ("EKF", "UKF", "default AGSF")],
)
def test_linear_models_give_the_kalman_filter(name, additive, dtype):
    for seed in range(6):
        model, ys, inputs, expected = linear_case(seed, dtype, additive=additive, gaps=seed > 0)
        assert_result(gm.run_filter(FILTERS[name](), model, ys, inputs, KEY), expected, dtype)


@pytest.mark.study
@pytest.mark.parametrize(("name", "m"), [("EKF", 9), ("UKF", 2), ("default AGSF", 3)])
def test_dimensions_that_go_to_the_library_routines(name, m):
    model, ys, inputs, expected = linear_case(d=10, m=m)
    assert_result(gm.run_filter(FILTERS[name](), model, ys, inputs), expected)


@pytest.mark.parametrize(
    ("filter", "form", "move"),
    [
        (lambda: gm.GSF(128), gm.Additive, linear_move),
        (
            lambda: gm.AGSF(130, 2, 2, 1, 1, rule=gm.Cubature()),
            gm.NonAdditive,
            linear_move_with_noise,
        ),
    ],
    ids=["GSF", "AGSF"],
)
def test_mixture_noise_gives_the_enumerated_posterior(filter, form, move, rng):
    plain, ys, inputs, history = mixture_case(3)
    prior, process, sensor = plain.prior, plain.dynamics.noise, plain.observation.noise
    model = gm.StateSpaceModel(
        prior, form(move, process), gm.Additive(linear_observe, lambda u: sensor)
    )
    result = gm.run_filter(filter(), model, ys, inputs, save="densities")
    posteriors = [tuple(map(np.array, zip(*mixture, strict=True))) for mixture, _ in history]
    means, covariances = zip(*(reference.mixture_moments(*p) for p in posteriors), strict=True)
    assert_result(result, (means, covariances, [score for _, score in history]))
    x = means[-1] + rng.normal(size=(20, 3))
    expected = reference.mixture_pdf(*posteriors[-1], x)
    assert_allclose(result.final_state.density.prob(x), expected, rtol=1e-8)


def test_the_ekf_matches_the_moments_of_mixture_noise():
    model, ys, inputs, _ = mixture_case(1)
    prior, process, sensor = model.prior, model.dynamics.noise, model.observation.noise
    start = [(1, *reference.mixture_moments(*jax.tree.leaves(prior)))]
    noises = (
        list(zip(*map(np.asarray, jax.tree.leaves(n)), strict=True)) for n in (process, sensor)
    )
    ((mixture, score),) = reference.enumerated_filter(start, *noises, ys, inputs)
    mean, covariance = reference.mixture_moments(*map(np.array, zip(*mixture, strict=True)))
    assert_result(gm.run_filter(gm.EKF(), model, ys, inputs), ([mean], [covariance], [score]))


@pytest.mark.parametrize("size", [2, 9])
def test_the_gsf_splits_a_gaussian_prior(size):
    model = linear_case().model
    density = gm.GSF(size).init(model).density
    assert len(np.unique(np.round(density.means, 6), axis=0)) == size
    assert_allclose(density.mean(), model.prior.means[0])
    assert_allclose(density.covariance(), model.prior.covariances[0])


def test_missing_entries_may_have_nan_noise():
    plain, ys, inputs, expected = linear_case()
    gone = np.isnan(ys)
    inputs["R"] = np.where(gone[:, None] | gone[..., None], np.nan, plain.observation.noise[None])
    observation = gm.Additive(linear_observe, lambda u: u["R"])
    model = gm.StateSpaceModel(plain.prior, plain.dynamics, observation)
    assert_result(gm.run_filter(gm.EKF(), model, ys, inputs), expected)
