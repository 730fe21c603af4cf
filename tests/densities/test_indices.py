import jax
import numpy as np
import pytest

from gmjax._jax.random import as_seed, derive
from gmjax.mixtures.resampling import METHODS, resample_indices

pytestmark = pytest.mark.optimized


def draws(weights, n, method, repeats):
    seed = as_seed(jax.random.key(0))
    draw = jax.vmap(lambda i: resample_indices(weights, n, method, derive(seed, i)))
    return np.asarray(jax.jit(draw)(np.arange(repeats)))


@pytest.mark.parametrize("method", METHODS)
def test_counts_are_unbiased_and_as_even_as_the_method_promises(rng, method):
    weights = rng.dirichlet(np.ones(6))
    counts = (draws(weights, 20, method, 20_000)[..., None] == np.arange(6)).sum(1)
    np.testing.assert_allclose(counts.mean(0), 20 * weights, atol=0.05)
    if method == "multinomial":
        np.testing.assert_allclose(counts.var(0), 20 * weights * (1 - weights), rtol=0.1)
    else:
        assert np.abs(counts - 20 * weights).max() < (1 if method == "systematic" else 2)


@pytest.mark.parametrize("method", METHODS)
def test_a_zero_weight_is_never_drawn_in_float32(rng, method):
    weights = rng.random(100_000) ** 8 * (rng.random(100_000) < 0.5)
    weights[:100] = weights[-100:] = 0
    weights = (weights / weights.sum()).astype(np.float32)
    assert np.all(weights[draws(weights, 100_000, method, 30)] > 0)
