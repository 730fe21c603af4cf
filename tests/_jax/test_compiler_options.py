"""Compiler options reach a call from Python, and never a call inside a transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gmjax._jax.jit import fast_filter_jit, unoptimized_jit


def test_only_the_outermost_call_has_the_options():
    sine = fast_filter_jit(jnp.sin, lambda x: (("no_such_option", 1),))
    x = np.array([0.3, 0.7])
    with pytest.raises(jax.errors.JaxRuntimeError, match="no_such_option"):
        sine(x)
    assert_allclose(jax.jit(lambda: sine(x))(), np.sin(x))
    assert_allclose(jax.vmap(sine)(x), np.sin(x))
    assert_allclose(jax.grad(sine)(0.3), np.cos(0.3))
    assert_allclose(jax.lax.map(lambda _: sine(x), x)[1], np.sin(x))


def test_a_tracer_in_a_closure_also_makes_the_call_a_nested_one():
    def scaled(a):
        return unoptimized_jit(lambda x: a * x)(np.array(3.0))

    assert_allclose(jax.grad(scaled)(2.0), 3)
    assert_allclose(jax.vmap(scaled)(np.array([1.0, 2.0])), [3, 6])


def test_a_function_is_traced_once_with_and_without_options():
    traces = []

    @unoptimized_jit
    def double(x):
        traces.append(x)
        return 2 * x

    x = jnp.arange(3.0)
    assert_allclose(double(x), jax.jit(double)(x))
    assert len(traces) == 1
