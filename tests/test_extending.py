"""Filters, rules, reducers and splits written with public names only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import (
    Wrapper,
    assert_moments,
    assert_result,
    curved_case,
    linear_case,
    linear_posterior,
    mixture_arrays,
)
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)


class Kalman(gm.AbstractFilter):
    growth: jax.Array
    parameter_kinds = {"growth": "share"}

    def _linearize(self, step, density):
        x, p, v = density.mean(), density.covariance(), step.noise.mean()
        a, b = jax.jacfwd(step, (0, 1))(x, v)
        return step(x), a @ p @ a.T + b @ step.noise.covariance() @ b.T, p @ a.T

    def start(self, prior, key):
        return prior

    def propagate(self, density, dynamics, key):
        mean, covariance, _ = self._linearize(dynamics, density)
        return gm.gaussian(mean, self.growth * covariance)

    def correct(self, density, observation, y, key):
        mean, s, cross = self._linearize(observation, density)
        gain = jnp.linalg.solve(s, cross.T).T
        posterior = gm.gaussian(
            density.mean() + gain @ (y - mean), density.covariance() - gain @ cross.T
        )
        return posterior, gm.gaussian(mean, s).log_prob(y)


class Importance(gm.AbstractFilter):
    is_random = True

    def start(self, prior, key):
        return gm.DiracMixture(prior.sample(20_000, key=key))

    def propagate(self, density, dynamics, key):
        keys = jax.random.split(key, 20_001)
        points = jax.random.choice(keys[0], density.points, (20_000,), p=density.weights)
        return gm.DiracMixture(jax.vmap(dynamics.sample)(points, keys[1:]))

    def correct(self, density, observation, y, key):
        weights = density.weights * jnp.exp(
            jax.vmap(observation.log_prob, (None, 0))(y, density.points)
        )
        return gm.DiracMixture(density.points, weights), jnp.log(weights.sum())


class Borrowed(gm.AbstractRule):
    def moments(self, fn, mean, covariance):
        return gm.Unscented().moments(fn, mean, covariance)


@pytest.mark.parametrize(("additive", "dtype"), [(True, np.float64), (False, np.float32)])
def test_three_methods_get_gaps_and_a_smoother(additive, dtype):
    *data, expected = linear_case(additive=additive, dtype=dtype)
    result = gm.run_smoother(Kalman(jnp.array(1.0)), *data)
    assert_result(result.filtered, expected, dtype)
    assert_moments(result, *linear_posterior(*data)[:2], 1e-3)


def test_a_random_filter_of_points():
    *data, (means, covariances, scores) = linear_case()
    result = gm.run_filter(Importance(), *data, KEY)
    assert_moments(result, means, covariances, 0.15)
    assert_allclose(result.log_likelihoods, scores, atol=0.1)


def test_a_density_that_is_not_one_is_a_failed_status():
    *data, _ = linear_case()
    assert gm.run_filter(Kalman(jnp.array(-1.0)), *data, throw=False).status.step == 0


@pytest.mark.study
def test_forecasts_studies_and_tuning():
    model, ys, inputs = curved_case()
    filter = Kalman(jnp.array(1.0))
    found, expected = (gm.forecast(f, model, f.init(model), 8, inputs) for f in (filter, gm.EKF()))
    assert_allclose(found.covariances, expected.covariances)
    study = gm.monte_carlo(
        {"ours": filter, "EKF": gm.EKF()}, model, 2, 8, key=KEY, inputs=inputs, progress=False
    )
    assert_allclose(study["ours"].lpe, study["EKF"].lpe)
    tuned = gm.tune(
        lambda f, _: -gm.run_filter(f, model, ys, inputs).variances.sum(),
        Kalman(jnp.array(0.5)),
        key=KEY,
        progress=False,
    )
    assert 0.9 < tuned.value.growth < 1


@pytest.mark.study
def test_a_filter_that_holds_one_of_ours_and_grows():
    model, ys, inputs = curved_case()
    ys[2] = ys[4, 0] = np.nan
    found, expected = (
        gm.run_filter(f, model, ys[:2], inputs[:2]) for f in (Wrapper(gm.AGSF(3)), gm.AGSF(3))
    )
    assert_moments(found, expected.means, expected.covariances, 1e-6)
    found, expected = (gm.run_filter(f, model, ys, inputs) for f in (Wrapper(gm.UKF()), gm.UKF()))
    assert_allclose(found.log_likelihoods, expected.log_likelihoods)


@pytest.mark.study
def test_the_check_passes_a_right_filter_and_names_what_a_wrong_one_fails():
    assert max(gm.check_filter(Kalman(jnp.array(1.0))).values()) < 1e-9
    with pytest.raises(AssertionError, match=r"plain: an error(?s:.*)gradient") as error:
        gm.check_filter(Kalman(jnp.array(1.2)), skip=["units"])
    assert "online" not in str(error.value) and "units" not in str(error.value)


def test_a_rule_in_terms_of_moments():
    model, ys, inputs = curved_case()
    ys[4, 0] = np.nan
    found, expected = (
        gm.run_filter(f, model, ys, inputs) for f in (gm.GSF(1, Borrowed()), gm.UKF())
    )
    assert_moments(found, expected.means, expected.covariances, 1e-7)
    mean, p = np.asarray(model.prior.means[0]), np.asarray(model.prior.covariances[0])
    for ours, theirs in zip(
        gm.Unscented().moments(jnp.sin, jnp.array(mean), jnp.array(p)),
        reference.unscented(1, 2, 0)(np.sin, mean, p),
        strict=True,
    ):
        assert_allclose(ours, theirs)


def test_a_class_that_would_be_ignored_is_refused():
    class Half(gm.AbstractFilter):
        def start(self, prior, key):
            return prior

    class Changed(gm.Merge):
        def reduce(self, mixture, num_components, key):
            return mixture

    with pytest.raises(TypeError, match="must define the methods propagate, correct"):
        Half()
    with pytest.raises(TypeError, match="Subclass gm.AbstractReducer"):
        Changed()


def test_stacked_densities_answer_without_a_vmap(rng):
    arrays = [mixture_arrays(rng, 3, 2) for _ in range(4)]
    stack = jax.tree.map(lambda *x: jnp.stack(x), *(gm.GaussianMixture(*a) for a in arrays))
    points = rng.normal(size=(4, 5, 2))
    expected = np.log([reference.mixture_pdf(*a, x) for a, x in zip(arrays, points, strict=True)])
    assert_allclose(stack.log_prob(points), expected)
    assert_allclose(stack.log_prob(points[:, 0]), expected[:, 0])
    assert_allclose(stack.log_prob(points[2, 0])[2], expected[2, 0])
    assert_allclose(stack[-1].mean(), reference.mixture_moments(*arrays[-1])[0])
    assert_allclose(stack[1:3].covariance(), stack.covariance()[1:3])
    assert len(list(stack)) == 4
    with pytest.raises(ValueError, match="stack's shape"):
        stack.log_prob(points[0])
    with pytest.raises(TypeError, match="not a stack"):
        stack[0][0]
