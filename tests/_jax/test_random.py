import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from gmjax._jax import random


def test_the_generator_is_jaxs_threefry(rng):
    seed, counters = (jnp.asarray(rng.integers(2**32, size=n), jnp.uint32) for n in (2, 20))
    ours = jnp.concatenate(random.threefry(seed, counters[:10], counters[10:]))
    np.testing.assert_array_equal(ours, jax.extend.random.threefry_2x32(seed, counters))


def test_normal_numbers_are_normal_and_independent(dtype):
    seed = random.as_seed(jax.random.key(0))
    draw = jax.jit(lambda stream: random.normal(random.derive(seed, stream), (3, 20_000), dtype))
    rows = np.concatenate([draw(0), draw(1)])
    assert rows.dtype == dtype
    assert stats.kstest(rows.ravel(), "norm").pvalue > 0.001
    np.testing.assert_allclose(np.cov(rows), np.eye(6), atol=0.04)


def test_both_kinds_of_key_give_one_seed():
    old, new = jax.random.PRNGKey(3), jax.random.key(3)
    np.testing.assert_array_equal(random.as_seed(old), random.as_seed(new))


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_a_key_gives_the_same_seed_in_any_batch(generator):
    keys = jax.random.split(jax.random.key(3, impl=generator), 4)
    expected = np.array([jax.random.bits(key, (2,), jnp.uint32) for key in keys])
    np.testing.assert_array_equal(random.as_seed(keys[1]), expected[1])
    nested = jax.jit(jax.vmap(jax.vmap(random.as_seed)))
    np.testing.assert_array_equal(nested(keys.reshape(2, 2)).reshape(4, 2), expected)
    with jax.default_prng_impl(generator):
        np.testing.assert_array_equal(jax.vmap(random.as_seed)(jax.random.key_data(keys)), expected)
    mesh = jax.make_mesh((1,), ("runs",))
    sharded = jax.device_put(keys, jax.NamedSharding(mesh, jax.P("runs")))
    np.testing.assert_array_equal(jax.vmap(random.as_seed)(sharded), expected)
