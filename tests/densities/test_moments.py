import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import gmjax as gm

TABLE = [(0, 3), (0, 2), (0, 1.5), (0.5, 2.2), (-0.8, 2.5)]


def least_possible(target):
    """The least Fisher information of any density, from the dual: a ground-state energy."""
    x, step = np.linspace(-6, 6, 2401, retstep=True)
    powers = x[:, None] ** np.arange(1, 5)

    def negative_dual(multipliers):
        beside = np.full(len(x) - 1, -4 / step**2)
        (energy,), state = linalg.eigh_tridiagonal(
            8 / step**2 + powers @ multipliers, beside, select="i", select_range=(0, 0)
        )
        return multipliers @ target - energy, target - state[:, 0] ** 2 @ powers

    return -optimize.minimize(negative_dual, [0, 0, 0, 1], jac=True).fun


@pytest.mark.study
def test_many_targets_in_one_vmap(rng, dtype):
    skewness = rng.uniform(-1.5, 1.5, 200)
    shapes = np.r_[
        TABLE, np.c_[skewness, rng.uniform(skewness**2 + 1.3, 8)], [[3, 10.001], [1, 1.9]]
    ]
    targets = np.c_[np.tile([0, 1], (len(shapes), 1)), shapes]
    fits = jax.jit(jax.vmap(lambda m: gm.fit_moments(m, throw=False)))(targets.astype(dtype))
    assert fits.status.ok[:-1].all() and fits.fisher_information.dtype == dtype
    assert (
        fits.status.code[-1] == gm.Fault.IMPOSSIBLE_MOMENTS
        and np.isnan(fits.mixture.means[-1]).all()
    )
    found = jax.vmap(lambda m: m.moments(4))(fits.mixture)
    assert_allclose(found[:-1], targets[:-1], rtol=0, atol=1e-6 if dtype == np.float64 else 1e-3)
    assert (
        np.abs(fits.mixture.means[:-1]).max() < 20 and fits.mixture.covariances[:-1].max() < 20**2
    )
    ratios = fits.fisher_information[:5] / np.array([least_possible(t) for t in targets[:5]])
    assert np.all((ratios > 1 - 1e-5) & (ratios < 1.01))


def test_two_moments_give_the_gaussian():
    fit = gm.fit_moments([3, 13])
    assert gm.isd(fit.mixture, gm.gaussian([3.0], [[4.0]])) < 1e-14
    assert_allclose(fit.fisher_information, 1 / 4)


@pytest.mark.study
@pytest.mark.parametrize(("order", "size"), [(3, 2), (7, 4)])
def test_other_orders_away_from_the_origin(order, size):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        source = gm.RootMixture(
            rng.uniform(0.5, 1, 2), 5 + 3 * rng.normal(size=2), rng.uniform(1, 4, 2)
        )
        fit = gm.fit_moments(source.square().moments(order), size)
        assert_allclose(fit.mixture.moments(order), source.square().moments(order), rtol=1e-8)
        assert fit.fisher_information < 1.01 * source.fisher_information()


@pytest.mark.study
def test_implicit_gradients_agree_with_finite_differences():
    @jax.jit
    @jax.value_and_grad
    def summary(moments):
        fit = gm.fit_moments(moments)
        return fit.fisher_information + fit.mixture.log_prob(np.array([0.7]))

    for moments in ([0.3, 1.2, 1.1, 3.1], [0, 1, 0.2, 4.5]):
        moments = np.array(moments)
        differences = [
            (summary(moments + h)[0] - summary(moments - h)[0]) / 2e-5 for h in 1e-5 * np.eye(4)
        ]
        assert_allclose(summary(moments)[1], differences, rtol=2e-3, atol=1e-4)


@pytest.mark.study
def test_failures_say_so():
    with pytest.raises(gm.FilterError, match="no density has these moments"):
        gm.fit_moments([1, 0.5])
    status = gm.fit_moments([0, 1, 1.2], 2, max_steps=1, throw=False).status
    assert status.code == gm.Fault.MOMENTS_NOT_MET and "did not converge" in status.message
