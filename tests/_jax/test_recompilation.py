"""A loop that compiles at every step is warned of once. Every other warning here is an error."""

import jax
import jax.numpy as jnp
import pytest
from jax.tree_util import Partial

import gmjax as gm
from gmjax._jax.jit import fast_filter_jit
from gmjax.models.functions import as_versioned


@fast_filter_jit
def step(fn, x):
    return fn(x)


def scaled(gain, x):
    return gain * x


def loop(build, calls_per_step=1):
    x = jnp.ones(2)
    for t in range(10):
        fn = build(1.0 + t)
        for _ in range(calls_per_step):
            x = step(fn, x)


def with_a_lambda(gain):
    return as_versioned(lambda x: gain * x, "fn")


@pytest.mark.parametrize(
    ("build", "calls_per_step"),
    [(with_a_lambda, 3), (lambda gain: as_versioned(Partial(scaled, gain), "fn"), 1)],
    ids=["a lambda", "a Python number"],
)
def test_one_warning_names_the_users_line(build, calls_per_step):
    with pytest.warns(UserWarning, match="compiles again at every step") as said:
        loop(build, calls_per_step)
    assert [warning.filename for warning in said] == [__file__]


def test_no_warning_for_arrays_for_models_built_beforehand_or_for_a_sweep():
    loop(lambda gain: as_versioned(Partial(scaled, jnp.asarray(gain)), "fn"))
    loop({1.0 + t: with_a_lambda(t) for t in range(10)}.get)
    start = step(with_a_lambda(1.0), jnp.ones(2))
    for gain in range(10):
        step(with_a_lambda(gain), start)
    jax.make_jaxpr(lambda: loop(with_a_lambda))()


@pytest.mark.study
def test_a_filter_whose_sensor_is_built_at_every_step():
    walk = gm.Additive(lambda x, u: x, 1.0)
    fixed, filter = gm.StateSpaceModel(gm.gaussian(0.0, 1.0), walk, walk), gm.EKF()
    state = filter.init(fixed)
    with pytest.warns(UserWarning, match="compiles again at every step") as said:
        for t in range(9):
            sensor = gm.Additive(lambda x, u, t=t: x - t, 1.0)
            model = gm.StateSpaceModel(fixed.prior, walk, sensor)
            state, _ = filter.update(model, filter.predict(fixed, state), 0.3)
    assert len(said) == 1
