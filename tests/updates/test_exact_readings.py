"""Readings without noise of what is known already, against a Kalman filter that gets each once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)
STEPS = 400
EXCHANGE = np.array([[0.9, 0.05, 0.02], [0.07, 0.85, 0.08], [0.03, 0.1, 0.9]])
FLOWS = 0.1 * np.array([[1, 0], [-1, 1], [0, -1.0]])


def move(x, u):
    return u["F"] @ x


def observe(x, u):
    return u["H"] @ x + u["c"]


def observe_with_noise(x, v, u):
    return observe(x, u) + v


def tanks(
    dtype, f=EXCHANGE, g=FLOWS, constraint=(1, 1, 1), total=10, offset=0, p=1, r=0, units=(1, 1, 1)
):
    """Two noisy levels, their sum, and a conserved total. Also the data with each reading once."""
    rng, units = np.random.default_rng(0), np.array(units, float)
    sums = np.array([[1, 0], [0, 1], [1, 1], [0, 0.0]])
    h = np.vstack([sums[:3] @ np.eye(2, 3), constraint]) / units
    noise = sums @ np.array([[0.09, 0.02], [0.02, 0.04]]) @ sums.T + np.diag([0, 0, 0, r])
    ys = (3 + 0.3 * rng.normal(size=(STEPS, 2))) @ sums.T + [0, 0, 0, total + offset]
    once = ys.copy()
    once[:, 2] = once[1:, 3] = np.nan
    step = {"F": f * np.outer(units, 1 / units), "H": h, "c": np.array([0, 0, 0, offset], float)}
    inputs = {name: np.stack([x] * STEPS) for name, x in step.items()}
    g = units[:, None] * g
    parts = units * [3, 3, 4.5], p * np.diag(units**2), g @ g.T, noise
    rows = zip(inputs["F"], inputs["H"], inputs["c"], once, strict=True)
    mean, covariance, answer = *parts[:2], []
    for f, h, c, y in rows:
        mean, covariance = f @ mean, f @ covariance @ f.T + parts[2]
        moments = h @ mean + c, h @ covariance @ h.T + noise, covariance @ h.T
        mean, covariance, score = reference.correct(mean, covariance, y, *moments)
        answer.append((mean / units, np.diag(covariance) / units**2, score))
    mean, p, q, noise = (x.astype(dtype) for x in parts)
    model = gm.StateSpaceModel(
        gm.gaussian(mean, p), gm.Additive(move, q), gm.Additive(observe, noise)
    )
    answer = tuple(map(np.array, zip(*answer, strict=True)))
    return model, ys.astype(dtype), inputs, once.astype(dtype), units, answer


STILL = np.array([[0.9, 0.1, 0.3], [0.1, 0.9, 0], [0, 0, 1]])
SITUATIONS = {
    "total": {},
    "read as zero": {"offset": -10},
    "vague prior": {"p": 1e6},
    "tiny variance": {"offset": -10, "r": 1e-30},
    "units": {"units": (1e3, 1e-3, 1)},
    "one state": {"f": STILL, "g": FLOWS * [[1], [1], [0]], "constraint": (0, 0, 0.7), "total": 0},
}
FILTERS = {
    "EKF": (gm.EKF, 0),
    "UKF": (gm.UKF, 0),
    "IPLF": (lambda: gm.GSF(1, gm.Iterated(gm.Unscented())), 0),
    "GSF": (lambda: gm.GSF(3, gm.GaussHermite(), prior_rho=0.95), 0.05),
    "AGSF": (lambda: gm.AGSF(3), 0),
    "recursive": (lambda: gm.RecursiveAGSF(4), 0),
    "EnKF": (lambda: gm.EnKF(1000), 0.35),
}


def assert_near(result, units, means, variances, error):
    error += 1e-2 if result.means.dtype == np.float32 else 1e-6
    scales = np.sqrt(np.maximum(variances, 1e-4))
    assert_allclose((np.asarray(result.means) / units - means) / scales, 0, atol=error)
    assert_allclose(
        (np.asarray(result.variances) / units**2 - variances) / scales**2, 0, atol=error
    )


def parameters(name, dtype):
    is_quick = (name, dtype) == ("UKF", np.float32)
    return pytest.param(name, dtype, marks=[pytest.mark.study] * (not is_quick))


@pytest.mark.parametrize("situation", SITUATIONS)
@pytest.mark.parametrize(
    ("name", "dtype"), [parameters(n, t) for n in FILTERS for t in (np.float32, np.float64)]
)
def test_a_repeated_constraint_and_a_sum_of_readings_add_nothing(name, dtype, situation):
    make, error = FILTERS[name]
    model, ys, inputs, once, units, (means, variances, scores) = tanks(
        dtype, **SITUATIONS[situation]
    )
    result = gm.run_smoother(make(), model, ys, inputs, KEY)
    assert_near(result.filtered, units, means, variances, error)
    assert_allclose(result.filtered.log_likelihoods, scores, atol=2 * error + 0.02)
    expected = gm.run_smoother(
        gm.EKF(), *tanks(np.float64, **SITUATIONS[situation])[:1], once, inputs
    )
    moments = np.asarray(expected.means) / units, np.asarray(expected.variances) / units**2
    assert_near(result, units, *moments, error)


def test_a_constraint_that_is_read_seldom_or_contradicted():
    model, ys, inputs, _, units, (means, variances, _) = tanks(np.float32)
    ys[np.arange(STEPS) % 100 > 0, 3] = np.nan
    assert_near(gm.run_smoother(gm.UKF(), model, ys, inputs).filtered, units, means, variances, 0)
    for row, column in ((200, 3), (7, 2)):
        wrong = ys.copy()
        wrong[row, column] += 0.1
        with pytest.raises(gm.FilterError, match=f"step {row}.*zero likelihood"):
            gm.run_smoother(gm.UKF(), model, wrong, inputs)


@pytest.mark.optimized
@pytest.mark.study
def test_a_constraint_does_not_drift_over_a_long_run_in_float32():
    model, ys, inputs, *_ = tanks(np.float32)
    ys, inputs = jax.tree.map(lambda x: np.concatenate([x] * 250), (ys, inputs))
    result = gm.run_filter(gm.UKF(), model, ys, inputs, save="innovations")
    assert_allclose(result.means.sum(1), 10, atol=1e-5)
    assert_allclose(result.covariances[-1], result.covariances[STEPS - 1], rtol=1e-3)
    assert_allclose(result.log_likelihoods[-100:], result.log_likelihoods[300:STEPS], atol=1e-3)
    # The redundant readings are left out of the innovations, and so of the NIS.
    assert not np.any(result.innovations[1:, 2:]) and 2 < gm.nis(result) < 4


@pytest.mark.study
@pytest.mark.parametrize("form", ["variances", "function", "nonadditive", "modes"])
def test_every_form_of_noise_under_vmap_and_grad(form):
    model, ys, inputs, once, *_ = tanks(np.float64)
    ys, once, inputs = jax.tree.map(lambda x: x[:20], (ys, once, inputs))
    ys[:, 2] = np.nan

    def score(variances, ys):
        sensor = gm.Additive(observe, variances)
        if form == "function":
            sensor = gm.Additive(observe, lambda u: jnp.diag(variances))
        elif form == "nonadditive":
            sensor = gm.NonAdditive(observe_with_noise, variances)
        parts = model.prior, model.dynamics, sensor
        if form == "modes":
            built = gm.SwitchingModel(*parts, [[0.9, 0.1], [0.2, 0.8]])
        else:
            built = gm.StateSpaceModel(*parts)
        return gm.run_filter(gm.IMM(), built, ys, inputs).log_likelihood

    variances = np.array([[0.09, 0.04, 1, 0], [0.09, 0.04, 1, 0], [0.09, 0.04, 1, 0.01]])
    values, slopes = jax.vmap(jax.value_and_grad(score))(variances, np.stack([ys, once, ys]))
    assert_allclose(values[0], values[1])
    assert_allclose(slopes[0], slopes[1], atol=1e-8)
    mean, p = model.prior.means[0], model.prior.covariances[0]
    steps = inputs | {"b": np.zeros((20, 3))}
    for row, data in ((1, once), (2, ys)):
        noises = model.dynamics.noise, np.diag(variances[row])
        assert_allclose(
            values[row], reference.kalman_filter(mean, p, *noises, data, steps)[2].sum()
        )


@pytest.mark.study
def test_a_nonlinear_exact_reading_is_left_to_the_filter():
    def product(x, u):
        return x[:1] * x[1:]

    prior = gm.gaussian([1.0, 0.5], [[0.5, 0.1], [0.1, 0.3]])
    model = gm.StateSpaceModel(prior, gm.Additive(lambda x, u: x, 0.0), gm.Additive(product, 0.0))
    mean, p = np.asarray(prior.means[0]), np.asarray(prior.covariances[0])
    moments = reference.linearized(lambda x: product(x, None), mean, p)
    expected = reference.correct(mean, p, np.array([1.2]), *moments)
    result = gm.run_filter(gm.EKF(), model, [1.2])
    assert_allclose(result.means[0], expected[0])
    assert_allclose(result.covariances[0], expected[1], atol=1e-12)
