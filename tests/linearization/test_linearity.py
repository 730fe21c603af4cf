"""Reading f(x) = g(A x) + B x off a traced function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gmjax.linearization.subspace import separate_linear_part
from gmjax.models.structure import is_affine

DENSE = np.random.default_rng(1).normal(size=(2, 6))


@pytest.mark.parametrize(
    ("fn", "expected"),
    [
        (lambda x: jnp.sin(2.0) * x[::-1] / 3 + jnp.ones((2, 2)) @ x - 1, True),
        (lambda x: jnp.where(jnp.array([True, False]), x.at[0].add(x[1]), 0), True),
        (lambda x: jax.lax.cond(jnp.sin(1.0) > 0, lambda: 2 * x, lambda: x[::-1]), True),
        (lambda x: jax.lax.cond(jnp.sin(1.0) > 0, lambda: 2 * x, lambda: x**2), False),
        (lambda x: x * x[0], False),
        (lambda x: 1 / x, False),
        (lambda x: jnp.where(x > 0, x, 0), False),
        (lambda x: x.astype(int).astype(float), False),
        (lambda x: jnp.floor(x), False),
        (lambda x: jax.jit(lambda z: z @ z)(x), False),
        (lambda x: x.at[0].multiply(x[1]), False),
    ],
)
def test_only_what_is_plainly_affine_is_called_so(fn, expected):
    assert is_affine(fn, jnp.zeros(2)) is expected


def rebuilt(fn, x):
    g, a, b = separate_linear_part(fn, x)
    return g(a @ x) + b @ x


def three_of_two(x):
    a, b = DENSE @ x
    return jnp.stack([jnp.sin(a), jnp.round(0.7 * b + a), a * b + x[5]])


def without_a_derivative(x):
    shape = jax.ShapeDtypeStruct((1,), x.dtype)
    return jax.pure_callback(np.cbrt, shape, x[:1] - x[4:5]) + x[2:3]


@pytest.mark.parametrize(
    ("fn", "rank"),
    [
        (lambda x: jnp.sin(x[:1] + 0.5) + x[5:], 1),
        (three_of_two, 2),
        (lambda x: jnp.stack([x[0] * x[-1] + jnp.sin(x[0]), x[-1] ** 2 + x[0]]), 2),
        (lambda x: jnp.exp(jnp.sin(x[:1]) + x[2:3] + x[3:4]), 2),
        (lambda x: x.at[2].add(jax.nn.relu(x[3])), 1),
        (lambda x: jnp.linalg.norm(x[None, :2] - DENSE.T, axis=1) + x[5], 2),
        (jax.jit(lambda x: jnp.where(x[0] > 0, x[1:3], 1) + 3 * x[4:]), 3),
        (lambda x: x[jnp.array([1, 4])] ** 2, 2),
        (lambda x: jnp.asarray(DENSE)[:, (x[0] > 0).astype(int)] * 2 + x[1], 1),
        (without_a_derivative, 1),
        (lambda x: (x[:1] * np.array(1 + 1e-10)) ** 2 - (x[:1] * np.array(1.0)) ** 2, 1),
    ],
)
def test_the_fewest_combinations_are_found(fn, rank, rng):
    x = jnp.asarray(rng.normal(size=6))
    assert separate_linear_part(fn, x).input_matrix.shape == (rank, 6)
    assert_allclose(jax.jit(lambda x: rebuilt(fn, x))(x), jax.jit(fn)(x), atol=1e-12)


@pytest.mark.parametrize("fn", [lambda x: 2 * x, jnp.sin, lambda x: jnp.sin(x[:3]) * x[3:]])
def test_there_is_nothing_to_separate_if_none_or_all_are_nonlinear(fn):
    assert separate_linear_part(fn, jnp.zeros(6)) is None


def test_programs_drawn_at_random_keep_their_values_and_derivatives():
    operations = [
        lambda a, b, c: a + c * b,
        lambda a, b, c: a / c - 1,
        lambda a, b, c: jnp.where(c > 0, a, b[::-1]),
        lambda a, b, c: a.at[1].set(b[0]),
        lambda a, b, c: jnp.cumsum(a),
        lambda a, b, c: jnp.tanh(a) + b,
        lambda a, b, c: a * b,
        lambda a, b, c: jnp.where(a > 0, b, c),
    ]

    def program(choices, x, c):
        values = [x[:2], x[2:4], DENSE @ x[2:]]
        for operation, first, second in choices:
            a, b = values[-1 - first % len(values)], values[second % len(values)]
            values.append(operations[operation](a, b, c))
        return jnp.sin(values[-1]) + values[-2]

    def both(choices, x, c):
        def values(c):
            return jnp.stack([rebuilt(lambda x: program(choices, x, c), x), program(choices, x, c)])

        return jnp.stack(jax.jvp(values, (c,), (1.0,)), 1)

    for seed in range(12):
        rng = np.random.default_rng(seed)
        choices = tuple(map(tuple, rng.integers(0, [8, 2, 100], (7, 3)).tolist()))
        found, expected = jax.jit(both, static_argnums=0)(choices, rng.normal(size=8), rng.normal())
        assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
