"""Maximum likelihood, against closed forms and statsmodels."""

import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import dense_covariance
from numpy.testing import assert_allclose
from support import drive, series

import gmjax as gm
from gmjax._jax.jaxprs import inner_jaxprs

KEY = jax.random.key(0)
LEVEL = {"constraints": "positive", "skip": 1}


def assert_like_peer(fit, peer, order=np.asarray):
    score, values, errors = peer
    assert fit.converged and not fit.on_boundary + fit.unidentified
    assert_allclose(fit.log_likelihood - score, 0, atol=0.01)
    assert_allclose((order(fit.value) - values) / errors, 0, atol=0.01)
    assert_allclose(order(fit.standard_errors), errors, rtol=0.01)


def fit_level(start, ys=series.NILE, **options):
    return gm.fit_model(gm.EKF(), series.local_level, np.array(start), ys, **LEVEL | options)


def test_the_nile_against_statsmodels():
    fit, (score, *_) = series.fit_nile(), (peer := series.peer_nile())
    # Its first term differs only by the prior, and is not scored.
    assert_like_peer(fit, peer)
    assert_allclose([fit.aic, fit.bic], np.array([4, 2 * np.log(99)]) - 2 * score)
    assert_allclose(fit.model.dynamics.noise, fit.value[1])
    assert "15098.5" in str(fit) and "3146" in str(fit) and "converged" in str(fit)


def test_starts_that_are_far_off_or_on_a_plateau(rng, compilations):
    peer, _ = series.peer_nile(), fit_level([1.0, 1.0])
    compilations.clear()
    for start in ([1e4, 1e-12], [1e-12, 1e4], *10 ** rng.uniform(-4, 12, (20, 2))):
        assert_like_peer(fit_level(start), peer)
    assert not compilations


@pytest.mark.study
@pytest.mark.optimized
def test_hamiltons_model_against_statsmodels():
    fit = series.fit_hamilton()
    assert_allclose(fit.log_likelihood, -181.26339, atol=1e-4)
    assert_like_peer(fit, series.peer_hamilton(), series.in_peers_order)


def test_a_variance_on_its_boundary_is_named():
    """The level is constant, so the other variance is that of a plain sample."""
    ys = 1000 + 100 * np.cos(2.6 * np.arange(100))
    fit = fit_level([1e4, 1e3], ys)
    assert fit.converged and fit.on_boundary == ("[1]",) and not fit.unidentified
    assert_allclose(fit.value[0], ys.var(ddof=1), rtol=1e-4)
    assert_allclose(fit.standard_errors, [fit.value[0] * (2 / 99) ** 0.5, np.nan], rtol=1e-3)
    assert fit.value[1] < 1e-3 and "on its boundary" in str(fit)


def forget(x, u):
    return 0 * x


def sample_of(mean, noise, dtype=np.float64):
    """Independent draws, whatever the state."""
    prior = gm.gaussian(np.zeros(1, dtype), 0.0)
    return gm.StateSpaceModel(
        prior, gm.Additive(forget, 0.0), gm.Additive(lambda x, u: mean(u) + 0 * x[0], noise)
    )


@pytest.mark.parametrize("m", [2, pytest.param(5, marks=pytest.mark.study)])
def test_a_mean_and_a_dense_covariance_in_any_units(m, rng, dtype):
    """Five outputs have so many parameters that the gradient is taken in reverse."""
    units, n = 10.0 ** np.linspace(-3, 4, m), 200
    ys = (units * rng.multivariate_normal(np.ones(m), dense_covariance(rng, m), n)).astype(dtype)
    start = {"mean": np.zeros(m, dtype), "noise": np.diag(5 * units**2).astype(dtype)}
    fit = gm.fit_model(
        gm.EKF(),
        lambda p: sample_of(lambda u: p["mean"], p["noise"], dtype),
        start,
        ys,
        constraints={"mean": "free", "noise": "covariance"},
    )
    s = np.cov(ys.T.astype(float), ddof=0)
    variances = np.diag(s)
    errors = np.sqrt(variances / n), np.sqrt((s**2 + np.outer(variances, variances)) / n)
    limit = 1e-3 if dtype == np.float64 else 0.05
    assert fit.converged and fit.value["noise"].dtype == fit.covariance.dtype == dtype
    for name, value, error in zip(start, (ys.mean(0), s), errors, strict=True):
        assert_allclose((fit.value[name] - value) / error, 0, atol=limit)
        assert_allclose(fit.standard_errors[name], error, rtol=limit)
    assert_allclose(fit.covariance[:m, :m] / s * n, 1, atol=10 * limit)
    assert_allclose(fit.aic + 2 * fit.log_likelihood, 2 * m + m * (m + 1), atol=0.01)
    assert fit.names[m - 1 : m + 2] == (f"mean[{m - 1}]", "noise[0, 0]", "noise[0, 1]")


def test_what_the_data_leave_open_is_named(rng, dtype):
    """Only a product is seen, which is a curved ridge; and one number is not used at all."""
    ys = rng.normal(3, 2, 100).astype(dtype)
    start = jax.tree.map(dtype, {"a": 1.0, "b": 2.0, "spare": 1.0, "variance": 1.0})
    with pytest.warns(gm.AccuracyWarning, match="do not identify a, b, spare:"):
        fit = gm.fit_model(
            gm.EKF(),
            lambda p: sample_of(lambda u: p["a"] * p["b"], p["variance"], dtype),
            start,
            ys,
            constraints=dict.fromkeys(start, "free") | {"variance": "positive"},
        )
    assert fit.converged and str(fit).count("not identified") == 3
    assert_allclose(fit.value["a"] * fit.value["b"], ys.mean(), atol=0.01)
    expected = [np.nan, np.nan, np.nan, ys.var() * 0.02**0.5]
    assert_allclose(jax.tree.leaves(fit.standard_errors), expected, rtol=0.01)


@pytest.mark.study
def test_the_weights_of_a_noise_are_learnt_with_their_own_constraint(rng):
    """The terms lie far apart, so the weights are shares of a count. One term never occurs."""
    counts, centres = np.array([50, 30, 20, 0]), np.array([0.0, 30, 60, 90])
    ys = np.repeat(centres, counts) + rng.normal(size=100)
    model = sample_of(lambda u: 0.0, gm.IndependentNoise(np.ones(4), centres, np.ones(4)))
    fit = gm.fit_model(
        gm.EKF(), lambda model: model, model, ys, where=lambda m: m.observation.noise.weights
    )
    shares, errors = counts / 100, fit.standard_errors.observation.noise
    assert fit.on_boundary == ("observation.noise.weights[3]",) and errors.means is None
    assert_allclose(fit.model.observation.noise.weights, shares, atol=1e-5)
    assert_allclose(errors.weights[:3], np.sqrt(shares * (1 - shares) / 100)[:3], rtol=1e-3)
    assert_allclose(fit.aic + 2 * fit.log_likelihood, 6)


@pytest.mark.study
def test_it_leaves_a_saddle_and_steps_back_from_failures(rng):
    """The mean is a square that starts at 0, and nothing keeps the variance positive."""
    ys = rng.normal(4, 0.1, 100)
    fit = gm.fit_model(gm.EKF(), lambda p: sample_of(lambda u: p[0] ** 2, p[1]), (0.0, 50.0), ys)
    assert fit.converged
    assert_allclose([abs(fit.value[0]), fit.value[1]], [ys.mean() ** 0.5, ys.var()], rtol=1e-4)


def driven(p):
    return gm.StateSpaceModel(
        gm.gaussian([1.0], 2.0),
        gm.Additive(lambda x, u: p["decay"] * x + u["push"], p["q"]),
        gm.Additive(lambda x, u: x, 0.3),
    )


def fit_driven(ys, inputs, **options):
    constraints = {"decay": "free", "q": "positive"}
    start = {"decay": 0.1, "q": 1.0}
    return gm.fit_model(gm.UKF(), driven, start, ys, inputs, constraints=constraints, **options)


def test_sequences_of_any_lengths_each_begin_from_the_prior(rng):
    inputs = [{"push": rng.normal(size=n)} for n in (30, 12, 48)]
    truth = driven({"decay": 0.8, "q": 0.5})
    whole = np.array(gm.simulate(truth, 90, key=KEY, inputs={"push": np.zeros(90)})[1])
    whole[[3, 30, 89]] = np.nan
    ys = np.split(whole[:, 0], [30, 42])
    fit = fit_driven(ys, inputs, skip=2)

    def score(decay, q):
        total = 0
        for y, u in zip(ys, inputs, strict=True):
            mean, p = 1.0, 2.0
            for t in range(len(y)):
                mean, p = decay * mean + u["push"][t], decay**2 * p + q
                if not np.isnan(y[t]):
                    miss, s = y[t] - mean, p + 0.3
                    total -= (t >= 2) * (miss**2 / s + np.log(2 * np.pi * s)) / 2
                    mean, p = mean + p / s * miss, p * 0.3 / s
        return total

    best = np.array([fit.value["decay"], fit.value["q"]])
    assert_allclose(fit.log_likelihood, score(*best))
    assert all(score(*best + step) < score(*best) for step in 1e-3 * np.r_[np.eye(2), -np.eye(2)])
    assert_allclose(fit.bic + 2 * fit.log_likelihood, 2 * np.log(82))
    for spelling in ([y[:, None] for y in ys], [y.tolist() for y in ys], tuple(map(pd.Series, ys))):
        assert fit_driven(spelling, inputs, skip=2).log_likelihood == fit.log_likelihood
    pushes = rng.normal(size=(3, 30))
    stack = fit_driven(whole.reshape(3, 30, 1), {"push": pushes})
    listed = fit_driven(list(whole.reshape(3, 30)), [{"push": x} for x in pushes])
    assert stack.log_likelihood == listed.log_likelihood
    inputs[1]["push"][5] = np.nan
    with pytest.raises(gm.FilterError, match="`initial`, in sequence 1. Failed at step 5: `dynam"):
        fit_driven(ys, inputs)
    with pytest.raises(ValueError, match="3 sequences, so `inputs` must be a list"):
        fit_driven(ys, inputs[0])
    with pytest.raises(ValueError, match="one row for each of the 12 steps(.|\n)*in sequence 1"):
        fit_driven(ys, [inputs[0]] * 3)


@pytest.mark.study
def test_restarts_under_jit_and_vmap_and_a_start_that_fails():
    starts = np.array([[1e4, 1e4], [1.0, 1e7], [np.nan, 1.0]])

    def fit(start):
        return gm.fit_model(gm.EKF(), series.local_level, start, series.NILE, **LEVEL, throw=False)

    fits = jax.jit(jax.vmap(fit))(starts)
    for index in (0, 1):
        assert_like_peer(jax.tree.map(lambda x, i=index: x[i], fits), series.peer_nile())
    assert fits.status.code[2] == gm.Fault.INVALID_OBSERVATION_NOISE and not fits.converged[2]
    assert np.isnan(fits.value[2]).all() and "shape=(3,)" in repr(fits)
    with pytest.raises(TypeError, match="has no derivative"):
        jax.grad(lambda start: fit(start).log_likelihood)(starts[0])


def test_a_traced_fit_holds_one_copy_of_the_filter():
    """Each copy would be compiled anew."""

    def count_scans_over_the_data(jaxpr):
        own = sum(equation.params.get("length") == len(series.NILE) for equation in jaxpr.eqns)
        return own + sum(
            count_scans_over_the_data(inner)
            for equation in jaxpr.eqns
            for inner in inner_jaxprs(equation)
        )

    def fit(start):
        return gm.fit_model(gm.EKF(), series.local_level, start, series.NILE, **LEVEL).value

    assert count_scans_over_the_data(jax.make_jaxpr(fit)(np.ones(2))) == 1


@pytest.mark.study
def test_build_may_read_a_traced_value():
    def fit(scale):
        return gm.fit_model(
            gm.EKF(), lambda p: series.local_level(scale * p), np.ones(2), series.NILE, **LEVEL
        ).value

    assert_allclose(jax.vmap(fit)(np.array([1.0, 10]))[1], series.peer_nile()[1] / 10, rtol=1e-3)


@pytest.mark.study
def test_a_value_that_build_reads_may_change_between_calls(rng):
    ys, known = rng.normal(3, 1, 50), {"gain": 1.0}

    def build(mean):
        return sample_of(lambda u: known["gain"] * mean, 1.0)

    for known["gain"] in (1.0, 2.0):
        fit = gm.fit_model(gm.EKF(), build, 0.0, ys)
        assert_allclose(fit.value * known["gain"], ys.mean(), atol=1e-4)


def test_it_says_when_it_has_not_converged_and_shows_progress(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    for stream in (Terminal(), io.StringIO()):
        monkeypatch.setattr(sys, "stderr", stream)
        with pytest.warns(gm.AccuracyWarning, match="did not converge in 3 evaluations"):
            fit = fit_level([1.0, 1.0], max_steps=3)
        assert ("log_likelihood=" in stream.getvalue()) == stream.isatty()
    assert not fit.converged and np.isnan(fit.standard_errors).all()
    assert "did not converge" in str(fit)


@pytest.mark.study
def test_bad_starts_are_named():
    with pytest.raises(ValueError, match="`initial` is .* rules out: it must be between 0 and inf"):
        fit_level([-1.0, 1.0])
    with pytest.raises(ValueError, match="no step of `observations` is left"):
        fit_level([1.0, 1.0], skip=100)
    with pytest.raises(TypeError, match=r"`build\(initial\)` must be a StateSpaceModel"):
        gm.fit_model(gm.EKF(), lambda p: p, 1.0, series.NILE)
    with pytest.raises(ValueError, match="needs a `key`"):
        gm.fit_model(gm.BootstrapFilter(9), series.local_level, np.ones(2), series.NILE)
    with pytest.raises(UserWarning, match=r"not tuned: \['q'\]"):
        gm.fit_model(gm.EKF(), driven, {"decay": 0.1, "q": 1}, series.NILE)
    with pytest.raises(gm.FilterError, match="gradient of the log-likelihood is not finite"):
        gm.fit_model(gm.EKF(), lambda p: sample_of(lambda u: jnp.sqrt(p), 1.0), 0.0, [1.0, 2.0])


@pytest.mark.study
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("filter", "shift", "ratio"),
    [(gm.BootstrapFilter(3000), 0.5, 1.5), (gm.ProgressiveFilter(1), 0.25, 1.1)],
)
def test_a_filter_that_samples_comes_near_the_exact_fit(filter, shift, ratio, rng):
    """The first is random, and the second has only reverse derivatives."""
    inputs, start = {"push": rng.normal(size=80)}, {"decay": 0.5, "q": 1.0}
    ys = gm.simulate(driven({"decay": 0.8, "q": 0.5}), 80, key=KEY, inputs=inputs)[1]
    exact = fit_driven(ys, inputs)
    options = {"constraints": {"decay": "free", "q": "positive"}, "key": KEY}
    fit = gm.fit_model(filter, driven, start, ys, inputs, **options)
    assert fit.converged
    for name, error in exact.standard_errors.items():
        assert abs(fit.value[name] - exact.value[name]) < shift * error
        assert 1 / ratio < fit.standard_errors[name] / error < ratio


@pytest.mark.study
@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore")
def test_trends_drawn_at_random_against_statsmodels(dtype):
    """A level and its slope. In many of these a variance is on its boundary."""
    import statsmodels.api as sm

    def trend(p):
        return gm.StateSpaceModel(
            gm.gaussian(np.zeros(2, dtype), 1e8 * p["scale"]),
            gm.Additive(lambda x, u: jnp.stack([x[0] + x[1], x[1]]), p["variances"][1:]),
            gm.Additive(lambda x, u: x[0], p["variances"][0]),
        )

    def where(p):
        return p["variances"]

    named = 0
    for rng in map(np.random.default_rng, range(12)):
        unit, sizes = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform([-1, -1.5, -3], [0, 0, -1])
        noises = sizes[:, None] * rng.normal(size=(3, 150))
        ys = noises[0] + np.cumsum(noises[1] + np.cumsum(noises[2]))
        start = jax.tree.map(dtype, {"variances": np.full(3, unit**2), "scale": unit**2})
        options = {"constraints": "positive", "skip": 2, "where": where}
        fit = gm.fit_model(gm.EKF(), trend, start, (unit * ys).astype(dtype), **options)
        peer = sm.tsa.UnobservedComponents(ys, "lltrend", use_exact_diffuse=True)
        found = np.asarray(fit.value["variances"], float) / unit**2
        assert fit.converged and not fit.unidentified
        assert peer.loglike(found) > peer.fit(found + 1e-6, disp=0).llf - 0.005
        assert_allclose(
            fit.log_likelihood + 148 * np.log(unit), peer.loglikeobs(found)[2:].sum(), atol=0.01
        )
        named += len(fit.on_boundary)
        assert np.isnan(fit.standard_errors["variances"]).sum() == len(fit.on_boundary)
    assert 0 < named < 18


@pytest.mark.study
def test_a_drift_that_has_only_a_reverse_derivative(rng):
    def relaxing(rate):
        flow = gm.Continuous(lambda x, u: -rate * x, 1.0)
        return gm.StateSpaceModel(gm.gaussian([1.0], 2.0), flow, gm.Additive(lambda x, u: x, 0.3))

    def stepped(rate):
        return driven({"decay": jnp.exp(-rate), "q": -jnp.expm1(-2 * rate) / (2 * rate)})

    inputs = {"push": np.zeros(60)}
    ys = gm.simulate(stepped(0.4), 60, key=KEY, inputs=inputs)[1]
    found, exact = (
        gm.fit_model(gm.EKF(), build, 1.0, ys, inputs, constraints="positive")
        for build in (relaxing, stepped)
    )
    assert_like_peer(found, (exact.log_likelihood, exact.value, exact.standard_errors))


@pytest.mark.study
@pytest.mark.optimized
def test_the_drive_through_berlin(data_folder):
    whole = drive.load(data_folder)
    published = np.array([0.34, -3.64, -1.93, -5.97, 2.93, 4.28, 0.53, 2.73, 3.60])
    # The same model with one range in each row, and the noise as a GaussianMixture, gave this.
    plain = gm.run_filter(gm.EKF(), drive.with_mixture(published), *whole[:2])
    assert_allclose(plain.log_likelihood, -77_719, atol=1)
    fit = gm.fit_model(gm.EKF(), drive.with_mixture, drive.MIXTURE_START, *whole[:2])
    result = gm.run_smoother(gm.EKF(), fit.model, *whole[:2])
    assert fit.converged and fit.log_likelihood > plain.log_likelihood
    assert (
        whole.errors(result.filtered.means).mean() < 8 and whole.errors(result.means).mean() < 6.5
    )
