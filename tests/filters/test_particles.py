import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import (
    curved_case,
    curved_move,
    curved_observe,
    linear_case,
    mixture_arrays,
    mixture_case,
)
from numpy.testing import assert_allclose
from scipy.stats import ks_2samp

import gmjax as gm

KEY = jax.random.key(0)


def plausible_case(**options):
    """A linear case with gaps, whose observations the model could have made."""
    model, ys, inputs, _ = linear_case(**options)
    ys = ys * 0 + np.asarray(gm.simulate(model, len(ys), key=jax.random.key(1), inputs=inputs)[1])
    arrays = (
        model.prior.means[0],
        model.prior.covariances[0],
        model.dynamics.noise,
        model.observation.noise,
    )
    return model, ys, inputs, reference.kalman_filter(*map(np.asarray, arrays), ys, inputs)


@pytest.mark.study
@pytest.mark.parametrize(
    ("kind", "resampling", "additive", "dtype"),
    [
        (gm.BootstrapFilter, "systematic", True, np.float32),
        (gm.BootstrapFilter, "multinomial", False, np.float64),
        (gm.AuxiliaryFilter, "stratified", True, np.float64),
        (gm.AuxiliaryFilter, "systematic", False, np.float32),
    ],
)
def test_many_particles_give_the_kalman_filter(kind, resampling, additive, dtype):
    model, ys, inputs, (means, covariances, scores) = plausible_case(additive=additive, dtype=dtype)
    for threshold in (0.3, 1):
        result = gm.run_filter(kind(100_000, resampling, threshold), model, ys, inputs, KEY)
        assert result.means.dtype == result.log_likelihood.dtype == dtype
        assert np.all(np.abs(result.means - means) < 0.07 * np.sqrt(covariances.diagonal(0, 1, 2)))
        scales = np.sqrt(covariances.diagonal(0, 1, 2))
        assert np.all(
            np.abs(result.covariances - covariances) < 0.1 * scales[:, None] * scales[..., None]
        )
        assert_allclose(result.log_likelihoods, scores, atol=0.05)


@pytest.mark.optimized
@pytest.mark.study
@pytest.mark.parametrize("kind", [gm.BootstrapFilter, gm.AuxiliaryFilter])
def test_the_likelihood_is_unbiased_whenever_it_resamples(kind):
    model, ys, inputs, (_, _, scores) = plausible_case(steps=7)

    @jax.jit
    def ratios(threshold):
        def run(key):
            return gm.run_filter(
                kind(30, ess_threshold=threshold), model, ys, inputs, key, save="last"
            )

        return jnp.exp(jax.vmap(run)(jax.random.split(KEY, 10_000)).log_likelihood - scores.sum())

    found = [ratios(threshold) for threshold in (0.0, 0.5, 1.0)]
    for ratio in found:
        assert abs(ratio.mean() - 1) < 4 * ratio.std() / 100 < 0.15
    assert not np.allclose(found[0], found[1]) and not np.allclose(found[1], found[2])


def test_the_threshold_decides_when_weights_are_reset():
    model, ys, inputs = curved_case()
    for threshold, resets in ((0.01, False), (0.99, True)):
        filter = gm.BootstrapFilter(200, ess_threshold=threshold)
        state = filter.update(model, filter.init(model, key=KEY), ys[0], inputs[0], key=KEY)[0]
        before, after = (
            gm.ess(state.density),
            gm.ess(filter.predict(model, state, 0.0, key=KEY).density),
        )
        assert 2 < before < 190
        assert_allclose(after, 200 if resets else before)


@pytest.mark.study
def test_mixture_noise_gives_the_enumerated_posterior():
    model, ys, inputs, history = mixture_case(3)
    result = gm.run_filter(gm.BootstrapFilter(200_000), model, ys, inputs, KEY)
    assert_allclose(result.log_likelihoods, [score for _, score in history], atol=0.03)
    assert_allclose(result.means[-1], sum(w * m for w, m, _ in history[-1][0]), atol=0.04)


@pytest.mark.study
def test_a_likelihood_equals_the_same_model_as_a_function_gaps_and_gradients_included():
    plain, ys, inputs = curved_case()
    ys[2] = np.nan

    def total(scale, as_likelihood):
        r = scale * plain.observation.noise

        def log_prob(y, x, u):
            return jax.scipy.stats.multivariate_normal.logpdf(y, curved_observe(x, u), r)

        form = gm.Likelihood(log_prob) if as_likelihood else gm.Additive(curved_observe, r)
        model = gm.StateSpaceModel(plain.prior, plain.dynamics, form)
        return gm.run_filter(gm.BootstrapFilter(50), model, ys, inputs, KEY).log_likelihood

    both = jax.jit(jax.value_and_grad(total), static_argnums=1)
    assert_allclose(both(1.0, True), both(1.0, False), equal_nan=False)


def test_observations_that_particles_cannot_weigh_are_reported():
    plain, ys, inputs = curved_case()
    forms = {
        "step 0.*zero likelihood": gm.Likelihood(lambda y, x, u: -jnp.inf),
        "must return one number": gm.Likelihood(lambda y, x, u: y - x),
    }
    for message, form in forms.items():
        model = gm.StateSpaceModel(plain.prior, plain.dynamics, form)
        with pytest.raises((gm.FilterError, ValueError), match=message):
            gm.run_filter(gm.AuxiliaryFilter(20), model, ys, inputs, KEY)


@pytest.mark.optimized
@pytest.mark.study
def test_theorem_3_rho_of_zero_is_the_bootstrap_filter():
    model, ys, inputs = curved_case()
    agsf = gm.AGSF(200, 1, 1, 0, 0, split=gm.RandomSplit(), reducer=gm.Resample())
    q, r = np.asarray(model.dynamics.noise), np.asarray(model.observation.noise)

    # One step, exactly: points go through the dynamics, and get the process noise's covariance.
    state = agsf.update(model, agsf.init(model), ys[0], inputs[0], key=KEY)[0]
    points, predicted = state.density, agsf.predict(model, state, inputs[1], key=KEY).density
    assert not points.covariances.any()
    assert_allclose(points.weights, 1 / 200)
    assert_allclose(predicted.means.T, curved_move(np.asarray(points.means.T), inputs[1], np))
    assert_allclose(predicted.covariances, np.broadcast_to(q, (200, 2, 2)))
    # Points stay where they are in an update, and are weighed by the likelihood.
    after, score = agsf.update(model, state, ys[0], inputs[0], key=KEY)
    outputs = curved_observe(np.asarray(points.means.T), inputs[0], np).T
    assert np.isin(after.density.means, points.means).all()
    assert_allclose(score, np.log(reference.mixture_pdf([1], [ys[0]], [r], outputs).mean()))

    # A whole run, in distribution.
    def scores(filter):
        def run(key):
            return gm.run_filter(filter, model, ys, inputs, key, save="last").log_likelihood

        return jax.jit(jax.vmap(run))(jax.random.split(KEY, 1000))

    assert ks_2samp(scores(agsf), scores(gm.BootstrapFilter(200, "multinomial", 1))).pvalue > 0.001


@pytest.mark.study
def test_theorem_3_rho_of_one_is_the_gaussian_sum_filter(rng):
    plain, ys, inputs = curved_case()
    prior = gm.GaussianMixture(*mixture_arrays(rng, 3, 2, spread=1))
    model = gm.StateSpaceModel(prior, plain.dynamics, plain.observation)
    agsf = gm.AGSF(3, 2, 2, 1, 1, split=gm.RandomSplit())
    ours, gsf = (gm.run_filter(f, model, ys, inputs, KEY) for f in (agsf, gm.GSF(3)))
    assert_allclose(ours.log_likelihoods, gsf.log_likelihoods)
    assert_allclose(ours.means, gsf.means)
    assert gm.isd(ours.final_state.density, gsf.final_state.density) < 1e-10


@pytest.mark.study
@pytest.mark.parametrize("side", [-1, 1])
def test_a_noise_that_is_nonlinear_on_one_side_does_not_pass_for_affine(side):
    sensor = gm.NonAdditive(lambda x, v, u: x + jnp.where(side * v > 0, 3 * v, v), 1.0)
    model = gm.StateSpaceModel(gm.gaussian(0.0, 0.0), gm.Additive(lambda x, u: x, 0.0), sensor)
    result = gm.run_filter(gm.BootstrapFilter(10), model, [3.0 * side], key=KEY)
    assert_allclose(result.log_likelihood, -0.5 - np.log(3 * (2 * np.pi) ** 0.5))
