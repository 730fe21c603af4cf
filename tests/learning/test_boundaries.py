"""Starts and estimates at the boundaries of every constraint, against closed forms and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import gmjax as gm

KEY = jax.random.key(0)
# A start whose noise is far too small is below the rounding of the data.
pytestmark = pytest.mark.filterwarnings("ignore::gmjax.PrecisionWarning")


def same(x, u):
    return x


def cast(tree, dtype):
    return jax.tree.map(lambda x: np.asarray(x, dtype), tree)


def reference_fit(negative_log_likelihood, start, step=1e-4):
    """The minimum, and the inverse of the Hessian there by differences of values."""
    f = negative_log_likelihood
    x = minimize(f, start, method="Nelder-Mead" if len(start) < 3 else "BFGS", tol=1e-4).x
    steps = step * np.eye(len(x))
    hessian = [
        [f(x + a + b) - f(x + a - b) - f(x - a + b) + f(x - a - b) for a in steps] for b in steps
    ]
    return x, np.linalg.inv(np.array(hessian) / (4 * step**2))


def level_score(ys, q, r, width):
    """The negative log-likelihood of a random walk in noise, by the Kalman filter."""
    q, r = np.atleast_2d(q, r)
    mean, p, total = np.zeros(len(q)), width * np.eye(len(q)), 0
    for y in ys.reshape(len(ys), -1):
        p = p + q
        inverse, miss = np.linalg.inv(p + r), y - mean
        total += (miss @ inverse @ miss - np.log(np.linalg.det(inverse / (2 * np.pi)))) / 2
        mean, p = mean + p @ inverse @ miss, p - p @ inverse @ p
    return total


def level(p):
    prior = gm.gaussian(jnp.zeros(jnp.shape(p["q"])[:1] or 1, p["q"].dtype), p["width"])
    return gm.StateSpaceModel(prior, gm.Additive(same, p["q"]), gm.Additive(same, p["r"]))


def fit_level(q, r, ys, width=10.0, **options):
    start = {"q": q, "r": r, "width": width}
    kind = "covariance" if np.ndim(q) else "positive"
    options = {"constraints": kind, "where": lambda p: (p["q"], p["r"])} | options
    return gm.fit_model(gm.EKF(), level, cast(start, "f4"), ys.astype("f4"), **options)


def walk(rng, q=0.25):
    return np.cumsum(q**0.5 * rng.normal(size=100)) + rng.normal(size=100)


def test_float32_starts_that_are_orders_of_magnitude_off(rng):
    ys = walk(rng)
    best, covariance = reference_fit(lambda v: level_score(ys, *v, 10), [0.3, 1])
    errors = np.diag(covariance) ** 0.5
    starts = [(1, 1), (1e-20, 1e-20), (1e20, 1e20), (1e-25, 1), (1e15, 1e-25)]
    for unit, start in [(3e3, s) for s in starts] + [(1e-4, (1, 1)), (1e8, (1, 1))]:
        fit = fit_level(*start, unit * ys, 10 * unit**2)
        found = np.array(
            [[tree[k] / unit**2 for k in "qr"] for tree in (fit.value, fit.standard_errors)]
        )
        assert_allclose((found[0] - best) / errors, 0, atol=0.02)
        assert_allclose(found[1], errors, rtol=0.01)


def test_float32_errors_at_and_near_a_variance_of_zero():
    """A walk without noise. Its fitted noise is 0, or a fraction of a standard error."""
    num_inside = 0
    for seed in (1, 3, 11, 37, 45, 75):
        ys = np.cumsum(np.random.default_rng(seed).normal(size=100))
        fit = fit_level(1, 1, ys)
        best, covariance = reference_fit(lambda v, ys=ys: level_score(ys, *v, 10), [1, 0.0])
        expected = np.diag(covariance) ** 0.5
        if best[1] < 0:
            _, covariance = reference_fit(lambda v, ys=ys: level_score(ys, v, 0, 10), [1.0])
            expected = covariance[0, 0] ** 0.5, np.nan
        num_inside += best[1] > 0
        assert fit.on_boundary == (("r",) if best[1] < 0 else ())
        assert_allclose([fit.standard_errors[k] for k in "qr"], expected, rtol=0.02)
    assert 0 < num_inside < 6


def test_a_start_that_cannot_move_and_data_that_say_nothing(rng):
    ys = walk(rng)
    with pytest.warns(UserWarning, match="`initial.q` starts on the boundary"):
        fit = fit_level(0, 1, ys)
    assert fit.value["q"] == 0 and fit.on_boundary == ("q",)
    one = np.where(np.arange(100) == 0, ys, np.nan)
    with pytest.warns(gm.AccuracyWarning, match="too few measurements, 1, to identify 2"):
        fit_level(1, 1, one)
    with pytest.raises(ValueError, match="`observations` has no measurement"):
        fit_level(1, 1, one, skip=1)


@pytest.mark.study
def test_traced_starts_and_data_are_judged_too(rng):
    ys = walk(rng).astype(np.float32)

    def fit(q, ys):
        start = {"q": q, "r": np.float32(1), "width": np.float32(10)}
        options = {"constraints": "positive", "where": lambda p: (p["q"], p["r"]), "throw": False}
        return gm.fit_model(gm.EKF(), level, start, ys, **options)

    arguments = np.float32([1, 0, -1, 1]), np.stack([ys, ys, ys, ys * np.nan])
    traced = jax.jit(jax.vmap(fit)).trace(*arguments)
    fits = traced.lower().compile()(*arguments)
    assert fits.converged.tolist() == [True, False, False, False]
    assert not fits.status.ok[2] and np.isnan(fits.bic[3])
    assert "callback" not in str(traced.jaxpr)


def lower_square(v):
    factor = np.array([[v[0], 0], [v[1], v[2]]])
    return factor @ factor.T


NOISE = np.array([[1, -0.3], [-0.3, 0.5]])


@pytest.mark.study
def test_a_covariance_that_ends_at_rank_one():
    """Two series with one trend. In the second case, the trend hardly enters the first series."""
    for seed, loadings in ((0, [1, 0.8]), (6, [0, 1])):
        rng = np.random.default_rng(seed)
        ys = np.cumsum(rng.normal(size=(200, 1)) * loadings, 0)
        ys += rng.multivariate_normal([0, 0], NOISE, 200)

        def score(v, ys=ys):
            return level_score(ys, np.outer(v[:2], v[:2]), v[[[2, 3], [3, 4]]], 10)

        best, covariance = reference_fit(score, [*loadings, 1, -0.3, 0.5])
        errors = np.diag(covariance) ** 0.5
        fit = fit_level(np.eye(2), np.eye(2), ys)
        assert fit.converged and len(fit.on_boundary) == 3 and not fit.unidentified
        assert_allclose(fit.log_likelihood, -score(best), atol=0.002)
        assert_allclose(fit.standard_errors["r"], errors[[[2, 3], [3, 4]]], rtol=0.01)
        i = np.nanargmax(np.diag(fit.standard_errors["q"]))
        assert_allclose(fit.standard_errors["q"][i, i], abs(2 * best[i] * errors[i]), rtol=0.01)


@pytest.mark.study
def test_covariances_that_start_far_off_or_singular(rng):
    ys = np.cumsum(rng.multivariate_normal([0, 0], NOISE[::-1, ::-1], 200), 0)
    ys += rng.multivariate_normal([0, 0], NOISE, 200)

    def score(v):
        return level_score(ys, lower_square(v[:3]), lower_square(v[3:]), 10)

    highest, eye = -minimize(score, [1, 0, 1, 1, 0, 1]).fun, np.eye(2)
    for start in (
        (1e-10 * eye, 1e-10 * eye),
        (1e8 * eye, 1e8 * eye),
        (np.diag([1e-14, 1]), eye),
        (1 + 1e-5 * eye, eye),
    ):
        fit = fit_level(*start, ys)
        assert fit.converged and not fit.on_boundary
        assert_allclose(fit.log_likelihood, highest, atol=0.002)
    for direction in ([1.0, 1], [0, 1.0]):
        singular = np.outer(direction, direction)
        best, covariance = reference_fit(
            lambda v, q=singular: level_score(ys, v[0] ** 2 * q, lower_square(v[1:]), 10),
            [1, 1, 0, 1],
        )
        with pytest.warns(UserWarning, match="`initial.q` starts singular"):
            fit = fit_level(singular, eye, ys)
        assert fit.on_boundary and not fit.unidentified
        assert_allclose(fit.value["q"], best[0] ** 2 * singular, rtol=0.01, atol=1e-6)
        error = abs(2 * best[1]) * covariance[1, 1] ** 0.5
        assert_allclose(fit.standard_errors["r"][0, 0], error, rtol=0.01)
        assert_allclose(fit.aic + 2 * fit.log_likelihood, 8, atol=0.01)


CENTRES = np.array([0, 30, 60], np.float32)


def sample(p):
    """Independent draws around three centres that lie far apart, all shifted by an offset."""
    noise = gm.IndependentNoise(p["weights"], CENTRES, p["noise"]["variance"] * jnp.ones(3, "f4"))
    sensor = gm.Additive(lambda x, u: x + p["offset"], noise)
    return gm.StateSpaceModel(gm.gaussian(CENTRES[:1], 0.0), gm.Additive(same, 0.0), sensor)


@pytest.mark.study
def test_the_edge_of_a_simplex_and_the_end_of_a_range(rng):
    draws = rng.normal(size=100)
    constraints = {"weights": "simplex", "offset": (-1, 1), "noise": {"variance": (0, np.inf)}}
    for counts, offset, weights, start in (
        ([50, 30, 20], 0.5, [1, 1e-25, 1e-10], -1),
        ([70, 30, 0], 2, [1, 1, 1], 0),
        ([0, 100, 0], -2, [1, 1e-7, 1e-7], 1 - 1e-7),
    ):
        ys = np.repeat(CENTRES, counts) + offset + draws
        initial = {"weights": np.array(weights), "offset": start, "noise": {"variance": 2}}
        fit = gm.fit_model(
            gm.EKF(), sample, cast(initial, "f4"), ys.astype("f4"), constraints=constraints
        )
        shares, mean = np.array(counts) / 100, np.clip(offset + draws.mean(), -1, 1)
        variance = np.mean((offset + draws - mean) ** 2)
        errors = np.where(shares % 1 > 0, np.sqrt(shares * (1 - shares) / 100), np.nan)
        mean_error = (variance / 100) ** 0.5 if abs(mean) < 1 else np.nan
        assert_allclose(np.hstack(jax.tree.leaves(fit.value)), [variance, mean, *shares], atol=2e-3)
        expected = [variance * 0.02**0.5, mean_error, *errors]
        assert_allclose(np.hstack(jax.tree.leaves(fit.standard_errors)), expected, rtol=0.01)
        assert len(fit.on_boundary) == np.isnan(expected).sum()


@pytest.mark.study
def test_a_free_parameter_that_starts_far_too_large_or_small(rng):
    def build(p):
        sensor = gm.Additive(lambda x, u: x + p["mean"], p["variance"])
        return gm.StateSpaceModel(gm.gaussian(CENTRES[:1], 0.0), gm.Additive(same, 0.0), sensor)

    draws = rng.normal(size=100)
    draws = (draws - draws.mean()) / draws.std()
    for mean, start in ((3, 1e9), (3, 1e-20), (0, 1e-8)):
        initial = cast({"mean": start, "variance": 1}, "f4")
        ys = (mean + draws).astype("f4")
        fit = gm.fit_model(gm.EKF(), build, initial, ys, constraints={"variance": "positive"})
        assert_allclose(jax.tree.leaves(fit.value), [mean, 1], atol=2e-3)
        assert_allclose(jax.tree.leaves(fit.standard_errors), [0.1, 0.02**0.5], rtol=0.01)


def test_tune_keeps_every_kind_of_range_and_frees_the_rest(dtype):
    targets = {"free": -3, "inside": 0.25, "wide": 3, "more": {"low": -3, "high": 3, "free": 3}}
    initial = {"free": 1, "inside": 1, "wide": 2, "more": {"low": 2, "high": 0, "free": 0}}
    constraints = {
        "inside": [-1, 1],
        "wide": (0, 1e9),
        "more": {"low": (1, None), "high": (-np.inf, 2)},
    }

    def loss(p, key):
        return sum(jnp.abs(x - t) for x, t in zip(*map(jax.tree.leaves, (p, targets)), strict=True))

    options = {"key": KEY, "num_steps": 300, "learning_rate": 0.2, "progress": False}
    value = gm.tune(loss, cast(initial, dtype), constraints=constraints, **options).value
    assert_allclose(jax.tree.leaves(value), [-3, 0.25, 3, 2, 1, 3], atol=0.03)
    assert value["more"]["low"] >= 1 and value["more"]["high"] <= 2 and value["wide"].dtype == dtype


def test_tune_warns_of_a_start_that_cannot_move():
    def tune(initial, **options):
        return gm.tune(lambda p, key: 0.0, initial, key=KEY, num_steps=1, progress=False, **options)

    for start, constraint in ((0.0, "positive"), (2.0, (None, 2)), (np.eye(2)[0], "simplex")):
        with pytest.warns(UserWarning, match="`initial` starts on the boundary"):
            tune(start, constraints=constraint)
    with pytest.warns(UserWarning, match="`initial.kappa` starts on the boundary"):
        tune(gm.Unscented())
    with pytest.warns(UserWarning, match="`initial.kappa` is -1"):
        assert tune(gm.Unscented(kappa=-1)).value.kappa == -1
    tune(gm.Unscented(), constraints={"kappa": "free"})
    tune(gm.Additive(same, np.array([1.0, 0])))
