"""A function that uses mutable arrays gives what the same function gives without them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)
YS = np.array([[1.5, 0.2], [1.9, 0.1], [1.7, -0.3]])
PRIOR = gm.gaussian([1.0, 0, 0], [[0.3, 0.1, 0.02], [0.1, 1, 0.05], [0.02, 0.05, 0.1]])
OUTER = jax.new_ref(jnp.array([1.0, 0.0], jnp.float32))


def plain(gain, x, u=None):
    return x.at[0].add(gain * jnp.sin(x[0]))


def inside(gain, x, u=None):
    ref = jax.new_ref(x)
    ref[0] += gain * jnp.sin(x[0])
    return ref[...]


def in_a_branch(gain, x, u=None):
    ref = jax.new_ref(x)
    lax.cond(gain > 0, lambda: jax.ref.addupdate(ref, 0, gain * jnp.sin(x[0])), lambda: None)
    return jax.freeze(ref)


def in_a_loop(gain, x, u=None):
    ref = jax.new_ref(x)

    def add_half(*_):
        ref[0] += gain * jnp.sin(x[0]) / 2
        return None, None

    lax.scan(add_half, None, length=2)
    return ref[...]


def closed_over(gain, x, u=None):
    return plain(gain * OUTER[0], x)


def all_at_once(gain, x, u=None):
    ways = (inside, in_a_branch, in_a_loop, jax.jit(inside), closed_over)
    return sum(way(gain, x) for way in ways) / len(ways)


def first_two(fn, x, u=None):
    return fn(x)[:2] + x[2]


def noise_of(fn, u):
    return 0.1 * fn(jnp.ones(3))


def model_of(way, gain=0.5, kind=gm.Additive):
    fn = Partial(way, jnp.asarray(gain))
    sensor = gm.Additive(Partial(first_two, fn), 0.1)
    return gm.StateSpaceModel(PRIOR, kind(fn, Partial(noise_of, fn)), sensor)


def filtered(way, gain=0.5):
    return gm.run_filter(gm.EKF(), model_of(way, gain), YS, throw=False).log_likelihood


def fitted(way):
    def build(gain):
        return model_of(way, gain)

    return gm.fit_model(gm.EKF(), build, jnp.array(0.5), np.tile(YS, (4, 1))).value


def by_likelihood(way):
    def log_prob(y, x, u):
        return -jnp.sum((y - way(0.5, x)[:2]) ** 2)

    model = gm.StateSpaceModel(PRIOR, model_of(way).dynamics, gm.Likelihood(log_prob))
    return gm.run_filter(gm.BootstrapFilter(50), model, YS, key=KEY).means


def continuous(way):
    return gm.run_filter(gm.EKF(), model_of(way, kind=gm.Continuous), YS).log_likelihood


USES = {
    "filter": filtered,
    "vmap of grad": lambda way: jax.vmap(jax.grad(Partial(filtered, way)))(jnp.array([0.5, 0.7])),
    "smoother": lambda way: gm.run_smoother(gm.UKF(), model_of(way), YS).covariances,
    "transform": lambda way: gm.transform(PRIOR, Partial(way, 0.5), 4).mixture.covariance(),
    "fit": fitted,
    "likelihood": by_likelihood,
    "continuous": continuous,
}


@pytest.mark.parametrize(
    "use", ["filter", *(pytest.param(use, marks=pytest.mark.study) for use in list(USES)[1:])]
)
def test_refs_change_no_result(use):
    # A loop hides which states enter linearly, and so changes the splits.
    way = inside if use == "transform" else all_at_once
    assert_allclose(USES[use](way), USES[use](plain), rtol=1e-6)


def test_a_ref_that_is_closed_over_is_read_at_each_run():
    OUTER[0] = np.float32(2)
    try:
        assert_allclose(filtered(all_at_once), filtered(plain, 0.5 * 6 / 5))
    finally:
        OUTER[0] = np.float32(1)


def test_a_write_to_a_ref_from_outside_is_not_kept_and_warns():
    scratch = jax.new_ref(jnp.zeros(3))

    def move(x, u):
        scratch[...] = 2 * x
        return scratch[...]

    model = gm.StateSpaceModel(PRIOR, gm.Additive(move, 0.1), gm.Additive(move, 0.1))
    with pytest.warns(UserWarning, match="writes to a ref that it did not make"):
        state = gm.EKF().predict(model, gm.EKF().init(model))
    assert_allclose(state.density.mean(), [2, 0, 0])
    assert not scratch[...].any()
