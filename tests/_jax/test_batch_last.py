"""Batching along the last axis gives what `jax.vmap` gives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import curved_case
from numpy.testing import assert_allclose

import gmjax as gm
from gmjax._jax.batch_last import batched_last
from gmjax._jax.one_kernel import one_kernel


@jax.custom_jvp
def rounded(x):
    return jnp.round(x)


rounded.defjvps(lambda tangent, _, x: 3 * tangent)


def medley(matrix, vector, scale):
    """Operations with a rule of their own, and others: products, sorts, loops and branches."""
    table = jnp.concatenate([matrix.T.reshape(3, 4), jnp.stack([vector, jnp.ones(4)])])
    turned = jax.lax.scan(lambda c, row: (jnp.tanh(c + row), c), vector, table)[1]
    picked = jax.lax.cond(vector[0] > 0, jnp.sort, jnp.cumsum, turned[-1])
    solved = jnp.linalg.solve(table.T @ table + jnp.eye(4), picked)
    return scale * solved + rounded(vector), jnp.argmax(table, 0), jnp.ones(2)


def test_values_and_gradients_under_one_and_two_vmaps(rng):
    data = rng.normal(size=(2, 6)), rng.normal(size=(5, 4)), rng.normal(size=(7, 5))

    def ours(matrix, vector, scale):
        return batched_last(lambda m, v: medley(m, v, scale), matrix, vector)

    def summary(fn):
        batched = jax.vmap(jax.vmap(fn, (None, 0, 0)), (None, None, 0))
        slopes = jax.grad(lambda *x: jnp.sum(batched(*x)[0] ** 2), (0, 1, 2))
        return jax.tree.leaves(jax.jit(lambda *x: (batched(*x), slopes(*x)))(*data))

    for found, expected in zip(summary(ours), summary(medley), strict=True):
        assert_allclose(found, expected, atol=1e-10)


def test_a_stage_that_is_one_kernel_keeps_the_batch_last(rng):
    scale, xs = rng.normal(size=3), rng.normal(size=(7, 3))

    def stages(x, scale):
        shared = one_kernel(lambda: jnp.exp(scale))
        return one_kernel(lambda: jnp.sin(x * shared))

    batched = jax.vmap(lambda x, scale: batched_last(stages, x, scale), (0, None))
    assert "[3,7] = sin" in str(jax.make_jaxpr(batched)(xs, scale))
    assert_allclose(batched(xs, scale), np.sin(xs * np.exp(scale)), atol=1e-12)


@pytest.mark.study
def test_a_batch_of_ukfs_equals_its_runs_and_a_failure_stays_in_its_own(dtype):
    models, ys, inputs = zip(*(curved_case(seed, dtype) for seed in range(3)), strict=True)
    ys[1][2, 0], inputs[2][5] = np.nan, np.nan

    def run(model, ys, inputs):
        return gm.run_filter(gm.UKF(), model, ys, inputs, throw=False)

    stacked = jax.tree.map(lambda *x: jnp.stack(x), *models)
    batch = jax.jit(jax.vmap(run))(stacked, np.array(ys), np.array(inputs))
    assert batch.status.step.tolist() == [-1, -1, 5]
    for i in range(3):
        alone = run(models[i], ys[i], inputs[i])
        assert_allclose(batch.covariances[i], alone.covariances, atol=1e-5)
        assert_allclose(batch.log_likelihoods[i], alone.log_likelihoods, atol=1e-4)


def test_a_function_with_effects_keeps_them():
    seen = []

    def noisy(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return x

    jax.block_until_ready(jax.vmap(lambda x: batched_last(noisy, x))(jnp.arange(3.0)))
    jax.effects_barrier()
    assert sorted(seen) == [0, 1, 2]


@pytest.mark.study
def test_plain_functions_take_the_fast_way_and_foreign_primitives_do_not():
    model, ys, inputs = curved_case(dtype=np.float32)

    @jax.custom_vjp
    def damp(x):
        return 0.9 * x

    damp.defvjp(lambda x: (damp(x), None), lambda _, slope: (0.9 * slope,))

    def one(scale, inner, ys):
        dynamics = gm.Additive(lambda x, u: scale * inner(x), model.dynamics.noise)
        own = gm.StateSpaceModel(model.prior, dynamics, model.observation)
        return gm.run_filter(gm.UKF(), own, ys, inputs, throw=False).log_likelihood

    def total(scale, inner):
        return jax.vmap(lambda y: one(scale, inner, y))(np.stack([ys, -ys])).sum()

    def checked(x):
        return eqx.error_if(0.9 * x, x[0] > 1e6, "too far")

    def plain(x):
        return 0.9 * x

    for inner in (plain, damp, checked):
        program = str(jax.make_jaxpr(one, static_argnums=1)(1.0, inner, ys))
        assert ("custom_vmap" in program) == (inner is plain)
    assert_allclose(total(1.0, checked), total(1.0, plain), rtol=1e-5)
    assert_allclose(jax.grad(total)(1.0, damp), jax.grad(total)(1.0, plain), rtol=1e-4)
