"""Functions as people write them: with values that change, and with few derivatives or none."""

import copy
import datetime
import functools
import pickle
import sys
import types

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import gmjax as gm

GAIN, SHAPE, PERIOD = 1.0, jnp.abs, datetime.timedelta(seconds=1)


def stay(x, u):
    return x


def by_global(x, u):
    return GAIN * x


def helper(x):
    return x


def by_others(x, u):
    return SHAPE(helper(x)) * PERIOD.total_seconds()


def by_callback(x, u):
    gain = GAIN
    return x * jax.pure_callback(lambda: np.full(1, gain), jax.ShapeDtypeStruct((1,), x.dtype))


def scaled(settings, x, u):
    return settings["gains"][0] * x


class Plant:
    def __init__(self):
        self.gain, self.log = 1.0, []

    def step(self, x, u):
        return self.amplify(x)

    def amplify(self, x):
        return self.gain * x

    __call__ = step


class Holder(eqx.Module):
    inner: object

    def __call__(self, x, u):
        return self.inner(x, u)


def model_of(move, sensor=None):
    sensor = sensor or gm.Additive(stay, 1.0)
    return gm.StateSpaceModel(gm.gaussian(1.0, 1.0), gm.Additive(move, 1.0), sensor)


def gain_seen(move):
    return float(gm.run_filter(gm.EKF(), model_of(move), [np.nan]).means[0, 0])


def changeable(kind, monkeypatch):
    """What gives the dynamics, and what halves their gain."""
    plant, box = Plant(), types.SimpleNamespace(gain=jnp.ones(()))
    settings = {"gains": np.ones(2)}
    rebind = functools.partial(monkeypatch.setattr, sys.modules[__name__])
    closure, partial = lambda x, u: box.gain * x, functools.partial(scaled, settings)
    return {
        "method": (lambda: plant.step, lambda: setattr(plant, "gain", 0.5)),
        "object": (lambda: plant, lambda: setattr(plant, "gain", 0.5)),
        "in a module": (lambda: Holder(plant.step), lambda: setattr(plant, "gain", 0.5)),
        "closure": (lambda: closure, lambda: setattr(box, "gain", box.gain / 2)),
        "in place": (lambda: partial, lambda: settings["gains"].fill(0.5)),
        "global": (lambda: by_global, lambda: rebind("GAIN", 0.5)),
        "callback": (lambda: by_callback, lambda: rebind("GAIN", 0.5)),
        "function": (lambda: by_others, lambda: rebind("SHAPE", jax.nn.soft_sign)),
        "helper": (lambda: by_others, lambda: rebind("helper", lambda x: x / 2)),
        "timedelta": (lambda: by_others, lambda: rebind("PERIOD", PERIOD / 2)),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        *("method", "object", "in a module", "closure", "in place", "global", "callback"),
        *("function", "helper", "timedelta"),
    ],
)
def test_a_new_model_sees_present_values_and_an_unchanged_one_compiles_nothing(
    kind, monkeypatch, compilations
):
    move, halve = changeable(kind, monkeypatch)
    assert gain_seen(move()) == 1
    halve()
    assert gain_seen(move()) == 0.5
    compilations.clear()
    assert gain_seen(move()) == 0.5 and not compilations


@pytest.mark.study
@pytest.mark.parametrize(
    "part", ["noise", "duration", "log_prob", "detection", "density", "transition", "mode"]
)
def test_every_function_of_a_model_is_watched(part):
    box, prior = types.SimpleNamespace(value=0.9), gm.gaussian(1.0, 1.0)
    walk, ys = gm.Additive(stay, 1.0), np.ones((1, 1, 1) if part in ("detection", "density") else 1)

    def read(*arguments):
        return box.value

    def times(*arguments):
        return box.value * arguments[-2][0]

    def rows(u):
        return jnp.array([[box.value, 1 - box.value]] * 2)

    def scores():
        parts = {
            "noise": lambda: (gm.Additive(stay, read), walk),
            "duration": lambda: (gm.Continuous(stay, duration=read), walk),
            "log_prob": lambda: (walk, gm.Likelihood(times)),
            "detection": lambda: (walk, gm.Cluttered(walk, read, 1.0)),
            "density": lambda: (walk, gm.Cluttered(walk, 0.5, read)),
            "transition": lambda: ([walk, gm.Additive(stay, 9.0)], walk, rows),
            "mode": lambda: ([walk, gm.Additive(times, 1.0)], walk, np.full((2, 2), 0.5)),
        }[part]()
        model = (gm.StateSpaceModel if len(parts) == 2 else gm.SwitchingModel)(prior, *parts)
        filter = gm.BootstrapFilter(8) if part == "log_prob" else gm.IMM()
        return gm.run_filter(filter, model, ys, key=jax.random.key(0)).log_likelihood

    before, box.value = scores(), 0.2
    assert abs(scores() - before) > 1e-3


def test_a_changed_derivative_rule_and_a_users_own_jit():
    box, identity = types.SimpleNamespace(slope=1.0), jax.custom_jvp(lambda x: x)
    identity.defjvps(lambda tangent, *_: box.slope * tangent)
    variance = jax.jit(lambda model: gm.run_filter(gm.EKF(), model, [np.nan]).variances[0, 0])

    def move(x, u):
        return identity(x)

    for box.slope in (1.0, 3.0):
        assert_allclose(variance(model_of(move)), box.slope**2 + 1)


@pytest.mark.study
def test_a_rebuilt_model_with_a_solver_inside_is_the_same():
    def build():
        move = gm.Additive(jax.tree_util.Partial(by_diffrax, jnp.ones(())), 1.0)
        return gm.StateSpaceModel(gm.gaussian([1.0, 2.0], 1.0), move, gm.Additive(stay, 1.0))

    gm.simulate(first := build(), 1, key=jax.random.key(0))
    assert jax.tree.structure(build()) == jax.tree.structure(first)


def test_what_no_function_reads_may_change_freely(compilations):
    plant = Plant()
    gain_seen(plant.step)
    plant.log.append(model_of(plant.step))
    compilations.clear()
    assert gain_seen(plant.step) == 1 and not compilations


def test_a_model_first_run_after_a_change_does_not_mislead_later_ones():
    plant = Plant()
    early, plant.gain = model_of(plant.step), 0.5
    gm.run_filter(gm.EKF(), early, [np.nan])
    plant.gain = 1.0
    assert gain_seen(plant.step) == 1


def test_single_calls_and_rhos_see_present_values():
    plant, prior = Plant(), gm.gaussian(1.0, 1.0)

    def rho(u, mean, covariance):
        return plant.gain

    for plant.gain in (1.0, 0.5):
        assert gm.transform(prior, plant.amplify, 2).mixture.mean() == plant.gain
        filter, model = gm.AGSF(1, predict_rho=rho), model_of(stay)
        assert filter.chosen_rho(model, filter.init(model)) == plant.gain


@pytest.mark.study
def test_a_traced_attribute_is_differentiated_again_and_again():
    plant = Plant()

    def mean(gain):
        plant.gain = gain
        return gm.run_filter(gm.EKF(), model_of(plant.step), [np.nan] * 2).means[1, 0]

    assert [jax.grad(mean)(gain) for gain in (2.0, 3.0)] == [4, 6]


def test_models_are_still_copied_pickled_and_stacked():
    model = model_of(Holder(stay))
    for other in (copy.deepcopy(model), model_of(Holder(stay))):
        assert jax.tree.structure(other) == jax.tree.structure(model)
    growth, inputs = gm.problems.growth_model(2)
    first, second = (
        gm.run_filter(gm.EKF(), m, [1.0, 2.0], inputs).means
        for m in (growth, pickle.loads(pickle.dumps(growth)))
    )
    assert_allclose(first, second)


def by_odeint(rate, x, u):
    return odeint(lambda x, t, rate: -rate * x[::-1] * x, x, jnp.array([0.0, 0.5]), rate)[1]


def by_diffrax(rate, x, u, **options):
    term = diffrax.ODETerm(lambda t, x, rate: -rate * x[::-1] * x)
    solver = diffrax.Tsit5()
    return diffrax.diffeqsolve(term, solver, 0, 0.5, 0.05, x, rate, max_steps=16, **options).ys[0]


def in_closed_form(rate, x, u):
    """Both coordinates fall at the rate x₀ x₁, so their difference stays."""
    gap = x[0] - x[1]
    first = gap / (1 - x[1] / x[0] * jnp.exp(-0.5 * rate * gap))
    return jnp.stack([first, first - gap])


def score(rate, move):
    prior = gm.gaussian([2.0, 0.7], [[0.1, 0.02], [0.02, 0.05]])
    dynamics = gm.Additive(jax.tree_util.Partial(move, rate), 0.01)
    model = gm.StateSpaceModel(prior, dynamics, gm.Additive(stay, 0.1))
    return gm.run_filter(gm.GSF(2), model, [[1.6, 0.4], [1.5, 0.1]]).log_likelihood


@pytest.mark.study
def test_dynamics_with_only_a_reverse_derivative():
    found, expected = (jax.value_and_grad(score)(0.8, move) for move in (by_odeint, in_closed_form))
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.study
def test_diffrax_with_its_default_adjoint_and_with_one_that_has_two_derivatives():
    expected = jax.value_and_grad(score)(0.8, in_closed_form)
    assert_allclose(score(0.8, by_diffrax), expected[0], rtol=1e-5)
    twice = functools.partial(by_diffrax, adjoint=diffrax.DirectAdjoint())
    assert_allclose(jax.value_and_grad(score)(0.8, twice), expected, rtol=1e-5)


def on_the_host(x, u):
    return jax.pure_callback(lambda x: 2 * np.asarray(x), x, x, vmap_method="expand_dims")


@pytest.mark.study
@pytest.mark.parametrize(
    "filter",
    [
        gm.UKF,
        lambda: gm.BootstrapFilter(5000),
        lambda: gm.ProgressiveFilter(1),
        lambda: gm.RecursiveAGSF(2),
    ],
)
def test_a_sensor_with_no_derivative(filter):
    model = model_of(stay, gm.Additive(on_the_host, 2.0))
    result = gm.run_filter(filter(), model, [7.0], key=jax.random.key(0), save="innovations")
    assert_allclose([result.means[0, 0], result.innovations[0, 0]], [3, 5], rtol=0.03)


def test_a_filter_that_needs_the_derivative_says_which_rule_to_use():
    with pytest.raises(TypeError, match=r"cannot differentiate.*gm.UKF\(\).*gm.Unscented"):
        gain_seen(on_the_host)
