"""Bad input gets an error that names the argument and the cause."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_result, curved_case, curved_move, curved_observe, linear_case, published

import gmjax as gm

MODEL, YS, US = curved_case()
EYE, MEAN = np.eye(2), np.zeros(2)
SKEW, INDEFINITE = np.array([[1, 0.5], [0.2, 1]]), np.array([[1e-6, 2], [2, 1e6]])


def run(filter=None, ys=YS, inputs=US, **parts):
    options = {name: parts.pop(name) for name in ("key", "state", "save", "throw") if name in parts}
    model = gm.StateSpaceModel(**{**vars(MODEL), **parts})
    return gm.run_filter(gm.EKF() if filter is None else filter, model, ys, inputs, **options)


def with_entry(array, index, value):
    array = array.copy()
    array[index] = value
    return array


ERRORS = {
    r"`weights` must not be negative": lambda: gm.GaussianMixture([2, -1], EYE, [EYE, EYE]),
    r"`weights` are all zero": lambda: gm.DiracMixture(EYE, [0, 0]),
    r"`weights` must have shape \(2,\)": lambda: gm.DiracMixture(EYE, [1, 1, 1]),
    r"`points` must have shape \(L, d\)": lambda: gm.DiracMixture([1, 2]),
    r"`means` must have shape \(3, d\)": lambda: gm.GaussianMixture([1, 1, 1], EYE, [EYE, EYE]),
    r"`means` must be a rectangular": lambda: gm.GaussianMixture([1, 1], [[1], [1, 2]], [EYE] * 2),
    r"`covariances` must have shape \(2, 2, 2\)": lambda: gm.GaussianMixture([1, 1], EYE, EYE),
    r"`covariances\[1\]` is not symmetric": lambda: gm.GaussianMixture([1, 1], EYE, [EYE, SKEW]),
    r"`covariance` is not positive semi-definite": lambda: gm.gaussian(MEAN, INDEFINITE),
    r"`mean` must be finite": lambda: gm.gaussian([0, np.nan], EYE),
    r"`x` must have shape \(\.\.\., 2\)": lambda: MODEL.prior.log_prob(np.zeros(3)),
    r"`indices` is \(2,\), but there are only 2": lambda: MODEL.prior.marginal([2]),
    r"`values` must have shape \(1,\)": lambda: MODEL.prior.conditional([0], MEAN),
    r"`a` has dimension 2, but `b` has dimension 1": lambda: gm.isd(
        MODEL.prior, MODEL.prior.marginal([0])
    ),
    r"`noise` is not symmetric": lambda: gm.Additive(curved_move, SKEW),
    r"`noise` is not positive semi-definite": lambda: gm.NonAdditive(curved_move, -1e-9),
    r"`noise` must be a square.*variances": lambda: gm.Additive(curved_move, np.ones((2, 3))),
    r"`fn` must be a function": lambda: gm.Additive(EYE, EYE),
    r"`angles` must list coordinates as integers": lambda: gm.Additive(
        curved_move, EYE, [False, True]
    ),
    r"`prior` must be a GaussianMixture": lambda: run(prior=(MEAN, EYE)),
    r"`dynamics` must be gm.Additive, ": lambda: run(dynamics=gm.Likelihood(curved_move)),
    r"`noise` of `dynamics` has dimension 3": lambda: run(
        dynamics=gm.Additive(curved_move, np.eye(3))
    ),
    r"`dynamics.angles` is \(2,\)": lambda: run(dynamics=gm.Additive(curved_move, EYE, [2])),
    r"`observation.angles` is \(5,\)": lambda: run(
        observation=gm.Additive(curved_observe, EYE, [5])
    ),
    r"`dynamics` returns shape \(1,\), but `prior`": lambda: run(
        dynamics=gm.Additive(lambda x, u: x[:1], EYE)
    ),
    r"`observation` must return a vector": lambda: run(
        observation=gm.Additive(lambda x, u: EYE, EYE)
    ),
    r"its `noise` has dimension 1": lambda: run(
        observation=gm.Additive(curved_observe, gm.gaussian(0, 1))
    ),
    r"`dynamics.noise` must be a square": lambda: run(
        dynamics=gm.Additive(curved_move, lambda u: u + MEAN[None])
    ),
    r"`observations` have 1 entries": lambda: run(ys=YS[:, 0]),
    r"`observations` must have shape": lambda: run(ys=YS[None]),
    r"`observations` must hold real numbers": lambda: run(ys=None),
    r"`observations` holds an infinite value at step 5": lambda: run(
        ys=with_entry(YS, (5, 1), np.inf)
    ),
    r"`inputs\['a'\]` must have one row for each of the 8": lambda: run(inputs={"a": US[1:]}),
    r"no `inputs` were given": lambda: run(inputs=None),
    r"`save` must be one of": lambda: run(save="all"),
    r"`filter` must be a filter.*the class EKF": lambda: run(gm.EKF),
    r"needs a `key`": lambda: run(published(3)),
    r"`key` must be one JAX random key": lambda: run(published(3), key=0),
    r"`state` must be the state": lambda: run(state=MODEL.prior),
    r"`state` has 1 components": lambda: run(gm.GSF(3), state=gm.EKF().init(MODEL)),
    r"`state` has dimension 3": lambda: run(state=gm.EKF().init(linear_case().model)),
    r"`y` must have shape \(m,\)": lambda: gm.EKF().update(MODEL, gm.EKF().init(MODEL), YS),
    r"does not support a Likelihood.*gm.ProgressiveFilter\(1\)": lambda: run(
        gm.AGSF(3), observation=gm.Likelihood(jnp.add)
    ),
    r"`model` has a Likelihood without `sample`.*sample\(key, x, u\)": lambda: gm.simulate(
        gm.StateSpaceModel(MODEL.prior, MODEL.dynamics, gm.Likelihood(jnp.add)), 3, key=None
    ),
    r"`predict_rho` must lie in \[0, 1\]": lambda: gm.AGSF(3, predict_rho=1.5),
    r"`update_rho` must lie in \[0, 1\]": lambda: gm.AGSF(3, update_rho=-0.1),
    r"`num_components` must be at least 1": lambda: gm.GSF(0),
    r"`update_splits` sets a size": lambda: gm.AGSF(3, update_splits=2.5),
    r"`reducer` must be a reducer": lambda: gm.AGSF(3, reducer=gm.RandomSplit()),
    r"`resampling` must be one of": lambda: gm.BootstrapFilter(9, "residual"),
    r"`ess_threshold` must lie in": lambda: gm.AuxiliaryFilter(9, ess_threshold=50),
    r"BootstrapFilter draws random numbers": lambda: gm.BootstrapFilter(9).init(MODEL),
    r"`state` was made by another kind": lambda: run(
        gm.BootstrapFilter(1), state=gm.EKF().init(MODEL)
    ),
    r"`n` must be at least 1": lambda: gm.lcd_sample(MODEL.prior, 0),
    r"`b_max` must be above 0": lambda: gm.lcd_sample(MODEL.prior, 5, b_max=0),
    r"`match_moments` needs `n` above": lambda: gm.lcd_sample(MODEL.prior, 2, match_moments=True),
    r"`dirac` has dimension 1": lambda: gm.lcd_distance(MODEL.prior, gm.DiracMixture([[0]])),
    r"`n` is 2, but.*at least 3 points": lambda: gm.componentwise_sample(MODEL.prior, 2),
    r"`num_points` is 2": lambda: run(gm.GSF(1, gm.LCDPoints(2))),
    r"`exponents` must sum to 1": lambda: gm.FixedSchedule([0.5, 0.2]),
    r"`threshold` must lie strictly between": lambda: gm.EntropySchedule(1),
    r"`schedule` must be a schedule": lambda: gm.ProgressiveFilter(2, schedule=[0.5, 0.5]),
    r"`num_samples` is 8, but 3 components": lambda: run(gm.ProgressiveFilter(3, 8)),
    r"`log_likelihood` must return one number": lambda: gm.progressive_update(MODEL.prior, jnp.sin),
    r"`init.means` must have shape \(2, 2\)": lambda: gm.fit_em(
        gm.DiracMixture(EYE), 2, MODEL.prior
    ),
    r"`moments` must give 2 to 8": lambda: gm.fit_moments([0]),
    r"`num_components` is 1, but 4 moments": lambda: gm.fit_moments([0, 1, 0, 3], 1),
    r"`variances` must be above 0": lambda: gm.RootMixture([1], [0], [0]),
    r"`quantile` needs a one-dimensional": lambda: gm.quantile_sample(MODEL.prior, 3),
    r"`p` must lie in": lambda: MODEL.prior.marginal([0]).quantile(1.5),
    r"`model.prior` has dimension 2.*ProgressiveFilter": lambda: run(gm.MomentFilter()),
    r"`max_covariance` is singular": lambda: gm.blob_resample(MODEL.prior, np.ones((2, 2))),
    r"`max_covariance` is not positive": lambda: gm.BlobFilter(INDEFINITE, 5),
    r"`max_covariance` must have shape \(2, 2\)": lambda: gm.blob_resample(MODEL.prior, np.eye(3)),
    r"`matrices` must be invertible": lambda: gm.GaussianMixture.from_sqrt_information(
        [1], [MEAN], [0 * EYE]
    ),
    r"`method` must be one of": lambda: gm.Resample("residual"),
    r"Raise `kappa` or `beta`": lambda: run(gm.UKF(1, 0, -1)),
    r"9 points, more than `max_points`": lambda: run(gm.GSF(1, gm.GaussHermite(max_points=8))),
}


KEY, SENSOR, SCANS = jax.random.key(0), MODEL.observation, np.ones((8, 1, 2))
STACK = jax.tree.map(lambda x: np.stack([x, x]), MODEL.prior)


class Drift:
    def __call__(self, x, u):
        return x


def with_sensor(observation):
    return gm.StateSpaceModel(MODEL.prior, MODEL.dynamics, observation)


def switching(transition, dynamics=MODEL.dynamics):
    return gm.SwitchingModel(MODEL.prior, dynamics, SENSOR, transition, [0.5, 0.5])


ERRORS |= {
    r"`fn` must be a function of \(x, u\), but it takes \(x\)": lambda: gm.Additive(jnp.sin, 1),
    r"`fn` must be a function of \(x, v, u\)": lambda: gm.NonAdditive(Drift(), 1),
    r"`fn` .* got the class Drift. Pass an instance": lambda: gm.Additive(Drift, 1),
    r"`noise` must be a function of \(u\)": lambda: gm.Additive(curved_move, curved_move),
    r"`log_prob` must be a function of \(y, x, u\)": lambda: gm.Likelihood(Drift()),
    r"`sample` must be a function of \(key, x, u\)": lambda: gm.Likelihood(jnp.add, Drift()),
    r"`transition` must be a function of \(u\)": lambda: switching(curved_move),
    r"`clutter_density` must be a function of \(y, u\)": lambda: gm.Cluttered(SENSOR, 1, jnp.sin),
    r"`detection_probability` must be a function": lambda: gm.Cluttered(SENSOR, lambda: 1, 1),
    r"`predict_rho` must be a function of \(u, mean": lambda: gm.AGSF(2, predict_rho=jnp.sin),
    r"`update_rho` is the class CurvatureRho": lambda: gm.AGSF(2, update_rho=gm.CurvatureRho),
    r"`log_likelihood` must be a function of \(x\),": lambda: gm.progressive_update(
        MODEL.prior, curved_move
    ),
    r"`log_likelihood` must be a function of \(x\); got list": lambda: gm.moment_update(
        gm.gaussian(0, 1), [0.0]
    ),
    r"`angles` must list coordinates as integers; got Array": lambda: gm.Additive(
        curved_move, 1, jnp.array(0.5)
    ),
    r"`dynamics\[0\]` must be gm.Additive": lambda: switching(EYE, np.array(1.0)),
    r"`model.prior` is a stack": lambda: run(prior=STACK),
    r"`prior` is a stack": lambda: gm.progressive_update(STACK, jnp.sum),
    r"`save` must be one of.*got array": lambda: run(save=MEAN),
    r"`throw` must be True or False; got a traced": lambda: jax.jit(lambda t: run(throw=t))(True),
    r"`return_modes` must be True or False": lambda: gm.simulate(
        MODEL, 2, key=KEY, return_modes=MEAN
    ),
    r"`threshold` must be a rectangular": lambda: gm.RatioSchedule([[0.1], [0.1, 0.2]]),
    r"`state` must be the state.*NoneType": lambda: gm.AGSF(1).chosen_rho(MODEL, None),
    r"`prior` must be a GaussianMixture or": lambda: gm.EKF().start(MODEL, None),
    r"`key` must be one.*got None": lambda: gm.BootstrapFilter(9).start(MODEL.prior, None),
    r"`dynamics` must be the Step.*`predict`": lambda: gm.EKF().propagate(
        MODEL.prior, MODEL.dynamics, None
    ),
    r"`observation` must be the Step.*`update`": lambda: gm.EKF().correct(
        MODEL.prior, SENSOR, YS[0], None
    ),
    r"Likelihood in clutter.*`region`": lambda: gm.simulate(
        with_sensor(gm.Cluttered(gm.Likelihood(jnp.add, jnp.add), 1, 1)), 3, key=KEY
    ),
}

# Each of a user's functions, by its name in a message. `g` gets one of its traced arguments.
USES = {
    "`fn` of `dynamics`": lambda g: run(dynamics=gm.Additive(lambda x, u: g(x), 1)),
    "`fn` of `observation`": lambda g: run(observation=gm.NonAdditive(lambda x, v, u: g(x), 1)),
    "`dynamics.noise`": lambda g: run(dynamics=gm.Additive(curved_move, g)),
    "`log_prob`": lambda g: run(
        gm.BootstrapFilter(2), key=KEY, observation=gm.Likelihood(lambda y, x, u: g(x))
    ),
    "`sample`": lambda g: gm.simulate(
        with_sensor(gm.Likelihood(jnp.add, lambda key, x, u: g(x))), 8, key=KEY, inputs=US
    ),
    "`transition`": lambda g: gm.simulate(switching(g), 8, key=KEY, inputs=US),
    "`detection_probability`": lambda g: run(ys=SCANS, observation=gm.Cluttered(SENSOR, g, 1)),
    "`clutter_density`": lambda g: run(
        ys=SCANS, observation=gm.Cluttered(SENSOR, 1, lambda y, u: g(y))
    ),
    "`log_likelihood`": lambda g: gm.moment_update(gm.gaussian(0, 1), g),
}
MISTAKES = {
    "no return": lambda x: None,
    "a dict": lambda x: {"x": x},
    "a ragged tuple": lambda x: (x.sum(), x.ravel()),
    "too many axes": lambda x: jnp.ones((2, 2, 2)),
    "NumPy": lambda x: np.sin(x),
    "a missing key": lambda x: {}["dt"],
    "a wrong signature in a wrapper": lambda *arguments: curved_move(*arguments),
}


@pytest.mark.parametrize(
    ("name", "mistake"),
    [
        # Each use and each mistake is among the quick tests.
        pytest.param(name, mistake, marks=() if (i - j) % 4 == 0 else pytest.mark.study)
        for i, name in enumerate(USES)
        for j, mistake in enumerate(MISTAKES)
    ],
)
def test_a_mistake_in_a_function_is_blamed_on_it(name, mistake):
    with pytest.raises((TypeError, ValueError)) as caught:
        USES[name](MISTAKES[mistake])
    assert name in str(caught.value)


def test_an_exception_of_the_users_own_keeps_its_class():
    class OutOfRange(ValueError):
        pass

    def fail(x):
        raise OutOfRange

    with pytest.raises(OutOfRange, match="`fn` of `dynamics` failed"):
        USES["`fn` of `dynamics`"](fail)


def test_no_function_that_takes_the_arguments_is_refused():
    def with_gain(gain, x, u):
        return gain * x

    class Static:
        __call__ = staticmethod(curved_move)

    partial = functools.partial(with_gain, 2)
    wrapper = functools.wraps(with_gain)(lambda x, u: x)
    for fn in partial, wrapper, Drift(), Static(), jnp.add, max, lambda x, u=0, gain=1: x:
        for wrap in (lambda fn: fn), jax.tree_util.Partial, jax.jit:
            gm.Additive(wrap(fn), 1)
    for wrap in jax.tree_util.Partial, jax.jit:
        with pytest.raises(TypeError, match="`fn` must be a function of"):
            gm.Additive(wrap(functools.partial(partial, MEAN)), 1)


@pytest.mark.parametrize("message", ERRORS)
def test_message(message):
    with pytest.raises((TypeError, ValueError, gm.FilterError), match=message):
        ERRORS[message]()


@pytest.mark.parametrize(
    ("where", "value", "fault"),
    [
        (lambda m: m.prior.covariances, INDEFINITE[None], gm.Fault.INVALID_PRIOR),
        (lambda m: m.prior.weights, -np.ones(1), gm.Fault.INVALID_PRIOR),
        (lambda m: m.dynamics.noise, SKEW, gm.Fault.INVALID_DYNAMICS_NOISE),
        (lambda m: m.observation.noise, -EYE, gm.Fault.INVALID_OBSERVATION_NOISE),
    ],
)
def test_values_that_no_constructor_saw_fail_in_the_status(where, value, fault):
    model = eqx.tree_at(where, MODEL, jnp.asarray(value))
    status = gm.run_filter(gm.EKF(), model, YS, US, throw=False).status
    assert (status.code, status.step) == (fault, 0)


def test_a_traced_rho_is_checked():
    def predict(rho):
        filter = gm.AGSF(1, 5, predict_rho=rho)
        return filter.predict(MODEL, filter.init(MODEL), 0.0, throw=False).status

    status = jax.vmap(predict)(jnp.array([0.5, 1.1]))
    assert status.ok.tolist() == [True, False] and "`predict_rho`" in status.message


def test_nan_from_the_model_is_reported_with_its_step():
    with pytest.raises(gm.FilterError, match="step 5: `dynamics`.*NaN"):
        run(inputs=with_entry(US, 5, np.nan))
    model, ys, inputs, _ = linear_case()
    for step, row in ((3, 0), (2, 1)):  # the second is the observed entry of a partial gap
        bad = {**inputs, "H": with_entry(inputs["H"], (step, row, 0), np.nan)}
        with pytest.raises(gm.FilterError, match=f"step {step}: `observation`.*NaN"):
            gm.run_filter(gm.EKF(), model, ys, bad)


def test_a_singular_innovation_is_reported():
    certain = (
        gm.gaussian(MEAN, 0 * EYE),
        gm.Additive(curved_move, 0 * EYE),
        gm.Additive(curved_observe, 0 * EYE),
    )
    with pytest.raises(gm.FilterError, match="step 0.*singular"):
        gm.run_filter(gm.EKF(), gm.StateSpaceModel(*certain), YS, US)


@pytest.mark.study
def test_one_failed_run_leaves_the_others_intact():
    model, ys, inputs, expected = linear_case()
    both = np.stack([with_entry(ys, (6, 0), -np.inf), ys])

    def batch(throw):
        return jax.jit(jax.vmap(lambda y: gm.run_filter(gm.EKF(), model, y, inputs, throw=throw)))(
            both
        )

    result = batch(throw=False)
    assert result.status.code.tolist() == [gm.Fault.INFINITE_OBSERVATION, 0]
    assert result.status.step.tolist() == [6, -1]
    assert np.isnan(result.means[0, 6:]).all() and np.isfinite(result.means[0, :6]).all()
    assert_result(jax.tree.map(lambda x: x[1], result), expected)
    with pytest.raises(Exception, match="1 of 2 runs failed.*step 6.*infinite"):
        jax.block_until_ready(batch(throw=True))
