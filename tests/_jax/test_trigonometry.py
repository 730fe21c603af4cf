"""The polynomials that stand in for the C library in float32, against NumPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gmjax._jax.trigonometry import arctan2, sine_and_cosine, with_polynomials


def units_in_last_place(found, true):
    return np.max(np.abs(np.asarray(found) - true) / np.spacing(np.abs(true).astype(np.float32)))


@pytest.mark.optimized
def test_sine_and_cosine(rng):
    near = np.concatenate([rng.uniform(-30, 30, 10**5), 10 ** rng.uniform(-20, 0, 1000), [0]])
    near = np.concatenate([near, np.arange(-20, 20) * np.pi / 2]).astype(np.float32)
    far = (rng.choice([-1, 1], 10**5) * 10 ** rng.uniform(1, 7.39, 10**5)).astype(np.float32)
    turns = np.append(np.arange(10**6), rng.integers(10**6, 15_900_000, 10**6))
    zeros, compute = (turns * np.pi / 2).astype(np.float32), jax.jit(sine_and_cosine)
    for x in (near, far, zeros):
        for found, true in zip(compute(x), (np.sin, np.cos), strict=True):
            assert units_in_last_place(found, true(x.astype(float))) < 3
    assert np.abs(np.array(compute(np.geomspace(1e7, 1e38, 1000, dtype=np.float32)))).max() <= 1
    assert np.isnan(compute(np.float32([np.nan, np.inf, -np.inf]))).all()


@pytest.mark.optimized
def test_arctan2(rng):
    y, x = (rng.normal(size=(2, 10**5)) * 10 ** rng.uniform(-3, 3, (2, 10**5))).astype(np.float32)
    assert units_in_last_place(jax.jit(arctan2)(y, x), np.arctan2(y, x, dtype=float)) < 3
    y, x = np.meshgrid(*[np.float32([0.0, -0.0, 2, -2, np.inf, -np.inf, np.nan])] * 2)
    assert_allclose(jax.jit(arctan2)(y, x), np.arctan2(y, x), rtol=2e-7)


@pytest.mark.study
def test_only_angles_that_depend_on_the_state_are_replaced(rng):
    def traced(x, time):
        def fn(x):
            return jnp.sin(x) * jnp.cos(x[0]) + jnp.arctan2(x, x[1] ** 2), jnp.sin(time)

        def stacked(x):
            return jnp.append(*fn(x))

        return with_polynomials(stacked, x), stacked

    x, time = rng.normal(size=3).astype(np.float32), jnp.float32(3e9)
    ours, theirs = traced(x, time)
    names = [equation.primitive.name for equation in jax.make_jaxpr(ours)(x).eqns]
    assert [name for name in names if name in ("sin", "cos", "atan2")] == ["sin"]
    assert_allclose(ours(x), theirs(x), atol=1e-6)
    assert_allclose(jax.hessian(ours)(x), jax.hessian(theirs)(x), rtol=1e-5, atol=1e-5)
    wide = traced(x.astype(float), time)
    assert_array_equal(wide[0](x.astype(float)), wide[1](x.astype(float)))
