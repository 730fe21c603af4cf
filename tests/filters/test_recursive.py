"""The recursive AGSF, against grids and Kalman filters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_result, curved_case, linear_case, linear_move, linear_observe, mixture_case
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from support import exact
from test_agsf import grid_filter

import gmjax as gm

SHAPES = [
    lambda x: x**3,
    jnp.sin,
    lambda x: jnp.maximum(x - 1, 0),
    lambda x: x**5 / 10,
    lambda x: (x > 1).astype(x.dtype),
    jnp.exp,
    jnp.abs,
    lambda x: jnp.log(x + 3),
]


def any_sensor(x, u):
    return jax.lax.switch(u, SHAPES, x)


def one_update(filter, shape, p, r, y, dtype=np.float64, **options):
    model = exact.sensor_model(any_sensor, p, r, dtype)
    return gm.run_filter(filter, model, np.array([y], dtype), np.array([shape]), **options)


@pytest.mark.parametrize(
    "case",
    [
        (0, 1, 0.1, 3),
        (1, 4, 0.01, 0.5),
        (2, 4, 0.01, 1),
        (3, 1, 0.1, 1),
        (4, 0.1, 0.01, 1),
        (5, 1, 0.1, 20),
        (6, 4, 1e-4, 1),
        (7, 1, 0.01, 1),
        (0, 1, 0.1, 64),
        (0, 100, 1e-4, 3),
    ],
    ids=str,
)
def test_one_update_through_odd_kinked_and_partly_undefined_sensors(case, dtype):
    result = one_update(gm.RecursiveAGSF(), *case, dtype)
    mean, sd, evidence = exact.one_update(any_sensor, *case[1:], case[0])
    assert result.means.dtype == result.error_estimates.dtype == dtype
    assert abs(result.means[0, 0] - mean) < 0.05 * sd
    assert_allclose(result.covariances[0, 0, 0] ** 0.5, sd, rtol=0.05)
    assert_allclose(result.log_likelihood, evidence, atol=0.08)


@pytest.mark.parametrize("case", [(0, 1, 0.1), (1, 4, 0.01), (2, 4, 0.01)], ids=str)
def test_the_plain_agsf_splits_on_those_sensors_too(case):
    model, filter = exact.sensor_model(any_sensor, *case[1:]), gm.AGSF(4)
    assert filter.chosen_rho(model, filter.init(model), case[0], update=True).max() < 0.25


def test_a_sensor_that_is_undefined_under_much_of_the_prior_is_refused():
    result = one_update(gm.RecursiveAGSF(), 7, 9, 0.01, 1, throw=False)
    assert result.status.code == gm.Fault.OBSERVATION_NOT_FINITE
    assert np.isnan(result.error_estimates).all()


def test_the_estimate_rises_with_the_true_error():
    truth = exact.one_update(any_sensor, 1, 0.1, 3, 0)
    with pytest.warns(gm.AccuracyWarning) as caught:
        results = [one_update(gm.RecursiveAGSF(32, t), 0, 1, 0.1, 3) for t in (1e-4, 100)]
    assert len(caught) == 1
    fine, coarse = (abs(r.means[0, 0] - truth[0]) / truth[1] for r in results)
    assert fine < 0.02 and results[0].error_estimates[0] < 1e-3
    assert coarse > 1 and results[1].error_estimates[0] > 1


@pytest.mark.study
def test_more_components_come_closer_on_the_growth_model():
    model, inputs = gm.problems.growth_model(40)
    errors = []
    for seed in range(4):
        ys = gm.simulate(model, 40, key=jax.random.key(seed), inputs=inputs)[1]
        truth = exact.on_a_line(model, ys, inputs, size=900)
        results = [gm.run_filter(gm.RecursiveAGSF(size), model, ys, inputs) for size in (4, 32)]
        errors.append([truth.excess_error(result.means, 1) for result in results])
    few, many = np.median(errors, 0)
    assert many < min(1e-3, few / 3)


@pytest.mark.study
def test_two_dense_dimensions_against_a_grid():
    for seed in range(4):
        model, ys, inputs = curved_case(seed, steps=4)
        means, total = grid_filter(model, ys, inputs)
        result = gm.run_filter(gm.RecursiveAGSF(16), model, ys, inputs)
        sds = np.sqrt(np.diagonal(result.covariances, 0, 1, 2))
        assert_allclose((result.means - means) / sds, 0, atol=0.15)
        assert_allclose(result.log_likelihood, total, atol=0.15)


@pytest.mark.study
def test_units_do_not_matter():
    def scaled(fn, into, out, x, u):
        return out * fn(x / into, u)

    plain, ys, inputs = curved_case(steps=4)

    def run(units, readings):
        def form(old, out):
            fn = jax.tree_util.Partial(scaled, old.fn, units, out)
            return gm.Additive(fn, old.noise * np.outer(out, out))

        spread = plain.prior.covariances[0] * np.outer(units, units)
        model = gm.StateSpaceModel(
            gm.gaussian(plain.prior.means[0] * units, spread),
            form(plain.dynamics, units),
            form(plain.observation, readings),
        )
        return (
            gm.run_filter(gm.RecursiveAGSF(8), model, ys * readings[None], inputs).means
            / units[None]
        )

    scales = np.array([2.0**20, 2.0**-14])
    assert_allclose(run(scales, scales[::-1]), run(np.ones(2), np.ones(2)), atol=1e-6)


def hidden(fn):
    """The same function, in a form that cannot be seen to be linear."""
    return lambda x, u: fn(jnp.maximum(x, -1e30), u)


HIDDEN = hidden(linear_move), hidden(linear_observe)


def disguised(model):
    forms = model.dynamics, model.observation
    forms = (gm.Additive(fn, form.noise) for fn, form in zip(HIDDEN, forms, strict=True))
    return gm.StateSpaceModel(model.prior, *forms)


@pytest.mark.study
@pytest.mark.parametrize(("d", "dtype"), [(3, np.float32), (9, np.float64)])
def test_a_linear_model_in_disguise_is_not_split(d, dtype):
    model, ys, inputs, expected = linear_case(dtype=dtype, d=d)
    result = gm.run_filter(gm.RecursiveAGSF(2), disguised(model), ys, inputs)
    assert_result(result, expected, dtype)
    assert result.error_estimates.max() < 1e-6


@pytest.mark.study
def test_mixtures_everywhere_are_exact_while_they_fit():
    model, ys, inputs, _ = mixture_case(2)
    expected = gm.run_filter(gm.GSF(64), model, ys, inputs)
    for version in (model, disguised(model)):
        result = gm.run_filter(gm.RecursiveAGSF(32), version, ys, inputs)
        assert_result(result, (expected.means, expected.covariances, expected.log_likelihoods))


@pytest.mark.study
def test_noise_that_is_neither_additive_nor_gaussian():
    """y = x · exp(v), so log y − log x has the density of v."""
    noise = gm.GaussianMixture([0.7, 0.3], [[0.0], [0.5]], [[[0.04]], [[0.09]]])
    model = gm.StateSpaceModel(
        gm.gaussian([3.0], [[0.3]]),
        gm.Additive(lambda x, u: x, 0.06),
        gm.NonAdditive(lambda x, v, u: x * jnp.exp(v), noise),
    )
    result = gm.run_filter(gm.RecursiveAGSF(16), model, [5.0])
    x = np.linspace(0.01, 7, 7000)
    mass = norm.pdf(x, 3, 0.6) * noise.prob(np.log(5 / x)[:, None]) / 5 * (x[1] - x[0])
    mean = mass @ x / mass.sum()
    assert_allclose(result.log_likelihood, np.log(mass.sum()), atol=0.03)
    assert_allclose(result.means[0, 0], mean, atol=0.02)
    assert_allclose(result.covariances[0, 0, 0], mass @ (x - mean) ** 2 / mass.sum(), rtol=0.05)


def test_an_angle_across_the_cut_with_a_perfect_dynamics():
    model = gm.StateSpaceModel(
        gm.gaussian([3.0], [[0.5]]),
        gm.Additive(lambda x, u: x + 0.3 * jnp.sin(x), 0.0, angles=[0]),
        gm.Additive(lambda x, u: x + 0.5 * jnp.sin(2 * x), 0.05, angles=[0]),
    )
    result = gm.run_filter(gm.RecursiveAGSF(16), model, [-2.6])
    start = np.linspace(-1, 7, 8000)
    x = start + 0.3 * np.sin(start)
    residual = np.angle(np.exp(1j * (x + 0.5 * np.sin(2 * x) + 2.6)))
    mass = norm.pdf(start, 3, 0.5**0.5) * norm.pdf(residual, 0, 0.05**0.5) * (start[1] - start[0])
    assert_allclose(result.means[0, 0], mass @ x / mass.sum() - 2 * np.pi, atol=0.015)
    assert_allclose(result.log_likelihood, np.log(mass.sum()), atol=0.08)


@pytest.mark.study
def test_online_saved_and_batched_runs_equal_the_whole_run(tmp_path):
    filter, (model, ys, inputs) = gm.RecursiveAGSF(16), curved_case(steps=4)
    ys[1, 0] = ys[2] = np.nan
    whole, state = gm.run_filter(filter, model, ys, inputs), filter.init(model)
    for t, (y, u) in enumerate(zip(ys, inputs, strict=True)):
        gm.save(tmp_path / "state.npz", filter.predict(model, state, u))
        state = filter.update(model, gm.load(tmp_path / "state.npz"), y, u)[0]
        assert_allclose(state.density.mean(), whole.means[t], atol=1e-7)
        assert_allclose(state.error_estimate, whole.error_estimates[t], rtol=1e-4)
    batch = jax.vmap(lambda y: gm.run_filter(filter, model, y, inputs).means)(np.stack([-ys, ys]))
    assert_allclose(batch[1], whole.means, atol=1e-7)


@pytest.mark.study
def test_a_state_passes_between_filters_with_and_without_an_estimate():
    model, ys, inputs, _ = linear_case(steps=6)
    first = gm.run_filter(gm.RecursiveAGSF(1), model, ys, inputs)
    assert_array_equal(first.error_estimates, 0)
    second = gm.run_filter(gm.EKF(), model, ys, inputs, state=first.final_state)
    assert second.error_estimates is None
    third = gm.run_filter(gm.RecursiveAGSF(1), model, ys, inputs, state=second.final_state)
    assert third.error_estimates.shape == (6,)


@pytest.mark.study
def test_the_gradient_is_that_of_the_true_likelihood():
    model, inputs = gm.problems.growth_model(6)

    def varied(scales, ys):
        noises = scales[0] * model.dynamics.noise, scales[1] * model.observation.noise
        changed = eqx.tree_at(lambda m: (m.dynamics.noise, m.observation.noise), model, noises)
        return changed, ys, scales[2] * inputs

    def truth(*both):
        return exact.on_a_line(*varied(*both), size=900).log_likelihoods.sum()

    def score(*both):
        return gm.run_filter(gm.RecursiveAGSF(), *varied(*both)).log_likelihood

    # The components' ripple gives each run an error of its own, whatever the size of its gradient.
    slope, steps = jax.jit(jax.grad(score)), 1e-4 * np.eye(3)
    runs = [gm.simulate(model, 6, key=jax.random.key(i), inputs=inputs)[1] for i in range(8)]
    found = np.array([slope(np.ones(3), ys) for ys in runs])
    expected = (
        np.array([[truth(1 + h, ys) - truth(1 - h, ys) for h in steps] for ys in runs]) / 2e-4
    )
    assert np.all(
        np.linalg.norm(found - expected, axis=0) < 0.15 * np.linalg.norm(expected, axis=0)
    )


@pytest.mark.study
@pytest.mark.optimized
def test_it_is_tuned_and_studied():
    model, inputs = gm.problems.growth_model(200)
    ys = gm.simulate(model, 200, key=jax.random.key(0), inputs=inputs)[1]

    def loss(both, key):
        return -gm.run_filter(*both, ys, inputs, save="last", throw=False).log_likelihood

    start = gm.RecursiveAGSF(8), eqx.tree_at(lambda m: m.dynamics.noise, model, jnp.eye(1) * 3)
    options = {"key": jax.random.key(0), "progress": False}
    tuned = gm.tune(loss, start, num_steps=40, where=lambda x: x[1].dynamics.noise, **options)
    assert 7 < tuned.value[1].dynamics.noise[0, 0] < 14
    filters = {"mixture": gm.RecursiveAGSF(16), "particles": gm.BootstrapFilter(5000)}
    study = gm.monte_carlo(filters, model, 8, 200, inputs=inputs, **options)
    assert_allclose(study["mixture"].mse, study["particles"].mse, rtol=0.05)


@pytest.mark.study
@pytest.mark.optimized
def test_it_keeps_the_orbit_in_float32():
    model = gm.problems.satellite(np.float32)
    study = gm.monte_carlo(gm.RecursiveAGSF(), model, 12, 20, key=jax.random.key(0), progress=False)
    assert study.num_failed == 0 and 2 < np.mean(study.nees) < 6


@pytest.mark.parametrize(
    ("arguments", "name"), [((0,), "num_components"), ((8, -1), "tolerance"), ((8.0,), "num_comp")]
)
def test_wrong_arguments_are_named(arguments, name):
    with pytest.raises((TypeError, ValueError), match=name):
        gm.RecursiveAGSF(*arguments)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::gmjax.AccuracyWarning")
def test_every_state_behind_a_multiplicative_noise_is_learned():
    """The four states are independent, so a grid for each gives the exact posterior."""
    model, _ = gm.problems.switching_volatility(0.0)
    inputs = np.ones(30)
    ys = np.asarray(gm.simulate(model, 30, key=jax.random.key(0), inputs=inputs)[1])
    grid = np.linspace(-35, 35, 701)[:, None]
    moves = norm.pdf(grid, 0.8 * grid.T, 10**0.5)
    mass, means = norm.pdf(grid), []
    for y in ys:
        mass = moves @ mass * norm.pdf(y, 0, 0.5 * np.exp(grid / 4) * 0.1**0.5)
        mass /= mass.sum(0)
        means.append(np.sum(grid * mass, 0))
    result = gm.run_filter(gm.RecursiveAGSF(32), model, ys, inputs)
    # The posterior's standard deviations are about 2.6.
    assert np.sqrt(np.mean((result.means - np.array(means)) ** 2, 0)).max() < 0.65
