"""A loop that is compiled as one kernel gives what JAX gives, and is left alone if it cannot be."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from gmjax._jax.one_kernel import one_kernel

pytestmark = [
    pytest.mark.optimized,
    pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="later XLAs need no help"),
]


def everything(x):
    """Each kind of arithmetic that a kernel may hold."""
    bits = lax.bitcast_convert_type(x.astype(np.float32), np.int32)
    bits = ((bits >> 20) ^ ~(lax.shift_right_logical(bits, np.int32(22)) << 1) | 1) & 3
    inside, positive = jnp.clip(x, -0.9, 0.9), 1 + jnp.abs(x)
    terms = [f(x) for f in (jnp.sin, jnp.cos, jnp.tanh, jnp.cbrt, jnp.ceil, jnp.floor, jnp.sign)]
    terms += [f(x) for f in (jnp.exp, jnp.expm1, jnp.square, jnp.round, lax.round, jnp.cumsum)]
    terms += [f(positive) for f in (jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt)]
    terms += [jnp.tan(inside), lax.erf_inv(inside), jnp.arctan2(x, positive), positive**x]
    terms += [x % 0.3, jnp.nextafter(x, positive), x[::-1], x[bits], x.at[bits[0]].set(0.5)]
    return jnp.mean(jnp.stack(terms), 0) / 4


def loop_of(step, wrap):
    def loop(x, unused):
        def body(x, y):
            return (0.5 * x + jnp.tanh(step(x)) + 0 * y,) * 2

        return wrap(lambda: lax.scan(body, x, jnp.where(False, unused, 0))[1])

    return loop


def agrees(step, x, transform=lambda f: f):
    """Whether the loop became one kernel. Either way it must give JAX's result."""
    arguments = x, jnp.ones(3, x.dtype)
    lowered = jax.jit(transform(loop_of(step, one_kernel))).lower(*arguments)
    expected = jax.jit(transform(loop_of(step, lambda f: f())))(*arguments)
    tolerance = 300 * np.finfo(x.dtype).eps
    np.testing.assert_allclose(lowered.compile()(*arguments), expected, tolerance, tolerance)
    return "xla_cpu_small_call" in lowered.as_text()


def test_all_that_a_kernel_may_hold(rng, dtype):
    assert agrees(everything, rng.normal(size=4).astype(dtype))


def test_short_products_of_any_layout(rng):
    a = rng.normal(size=(3, 2, 4, 9))
    assert agrees(lambda x: jnp.einsum("bijk,bj->bk", a[:2, :, :, :4], x), rng.normal(size=(2, 4)))
    assert agrees(lambda x: jnp.einsum("ibjk,bj->kbi", a, x).sum(2)[:4].T, rng.normal(size=(2, 4)))
    assert agrees(lambda x: jnp.outer(x, x) @ x + jnp.zeros((4, 0)) @ x[:0], rng.normal(size=4))


def test_a_large_constant_from_outside(rng):
    table = jnp.asarray(rng.normal(size=5000))
    assert agrees(lambda x: table[(100 * x**2).astype(int)], rng.normal(size=4))


def test_the_choice_is_made_after_vmap_and_grad(rng):
    def step(x):
        return jnp.sin(x) * jnp.sum(x)

    def gradient(loop):
        return jax.grad(lambda *x: jnp.sum(loop(*x) ** 2))

    def batched(loop):
        return jax.vmap(gradient(loop), (0, None))

    assert agrees(step, rng.normal(size=4), gradient)
    assert agrees(step, rng.normal(size=4), jax.jacfwd)
    assert agrees(step, rng.normal(size=(10, 4)), batched)
    assert not agrees(step, rng.normal(size=(1024, 4)), batched)


@pytest.mark.parametrize(
    "step",
    [
        jnp.sort,
        lambda x: x.at[jnp.array([0, 5, 5])].add(1),
        lambda x: jnp.outer(x, x) @ jnp.outer(x, x) @ x,
        lambda x: jnp.linalg.solve(jnp.eye(9) + jnp.outer(x, x), x),
        lambda x: jax.pure_callback(np.sin, x, x),
    ],
)
def test_what_no_kernel_can_hold_is_left_to_xla(rng, step):
    assert not agrees(step, rng.normal(size=9))


FILTERS = """
import gc, jax, numpy as np, gmjax as gm
from gmjax._jax import loops
from gmjax.models import factoring

gc.set_threshold(200_000)
jax.config.update("jax_enable_x64", True)
turn = np.array([[0.8, 0.5], [-0.4, 0.7]])
sensor = gm.Additive(lambda x, u: x[0] * x[1], 0.1)
for dynamics, filter in (
    (gm.Additive(lambda x, u: turn @ x, 0.1), gm.GSF(4)),
    (gm.Continuous(lambda x, u: turn @ jax.numpy.sin(x), 0.1, 0.1), gm.EKF()),
):
    model, found = gm.StateSpaceModel(gm.gaussian([1.0, 2.0], np.eye(2)), dynamics, sensor), []
    for loops.one_kernel in (gm._jax.one_kernel.one_kernel, lambda loop: loop()):
        factoring.one_kernel = loops.one_kernel
        jax.clear_caches()
        lowered = jax.jit(lambda y: gm.run_filter(filter, model, y).means).lower(np.ones(9))
        found.append(lowered.compile()(np.ones(9)))
        # One kernel factors the noises, and one is the loop.
        assert lowered.as_text().count("xla_cpu_small_call") == (2 if len(found) == 1 else 0)
    np.testing.assert_allclose(*found, rtol=1e-10)
"""


@pytest.mark.study
def test_filters_with_xlas_own_flags():
    """The other tests choose an older code generator."""
    subprocess.run([sys.executable, "-c", FILTERS], env=os.environ | {"XLA_FLAGS": ""}, check=True)
