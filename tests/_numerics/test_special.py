import jax
import numpy as np
from scipy import special

from gmjax.densities.lcd import exp1, exp2m1


def test_exponential_integrals_against_scipy(dtype):
    z, eps = np.logspace(-12, 1.7, 2000), np.finfo(dtype).eps
    np.testing.assert_allclose(jax.jit(exp1)(z.astype(dtype)), special.exp1(z), rtol=400 * eps)
    np.testing.assert_allclose(
        jax.jit(exp2m1)(z.astype(dtype)), special.expn(2, z) - 1, atol=20 * eps
    )
    curvature = jax.jit(jax.vmap(jax.grad(jax.grad(exp2m1))))(z.astype(dtype))
    np.testing.assert_allclose(curvature, np.exp(-z) / z, rtol=400 * eps)
