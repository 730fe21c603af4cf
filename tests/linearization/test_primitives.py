"""Each primitive that counts as linear, continuous or elementwise, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax._src.ad_util import add_jaxvals
from numpy.testing import assert_allclose

import gmjax as gm
from gmjax._jax import batch_last
from gmjax._jax.jaxprs import all_equations
from gmjax._jax.trigonometry import with_polynomials
from gmjax.linearization.subspace import separate_linear_part
from gmjax.models import structure

LIKE = np.zeros(4)
C = np.array([0.7, -1.3, 2.1, 0.4])
INDICES = np.array([3, 9, 1, 1])  # one out of bounds, and one twice
MODES = ("clip", "fill", "promise_in_bounds")


@jax.custom_jvp
def with_another_slope(x):
    return 2 * x


with_another_slope.defjvps(lambda tangent, *_: 3 * tangent)


@jax.custom_vjp
def with_another_gradient(x):
    return 2 * x


with_another_gradient.defvjp(lambda x: (2 * x, None), lambda _, slope: (3 * slope,))


def through_a_ref(x):
    ref = jax.new_ref(jnp.zeros(x.shape))
    ref[0] = jnp.sin(x[0])
    return x + ref[...]


def written_in_a_branch(x):
    ref = jax.new_ref(jnp.zeros(x.shape))
    lax.cond(jnp.sin(1.0) > 0, lambda: jax.ref.set(ref, 0, x[0] ** 2), lambda: None)
    return x + ref[...]


def after_a_callback(x):
    jax.debug.callback(lambda x: None, x)
    return x


AFFINE = {
    "add": [lambda x: x + x[::-1] + C],
    "add_any": [lambda x: add_jaxvals(x, x[::-1])],
    "broadcast_in_dim": [lambda x: lax.broadcast_in_dim(x, (2, 4, 3), (1,))],
    "concatenate": [lambda x: lax.concatenate([x, C, x], 0)],
    "cond": [lambda x: lax.switch(jnp.int32(7), [lambda: -x, lambda: C * x + 1])],
    "convert_element_type": [lambda x: (x * C).astype(x.dtype)],
    "copy": [jnp.copy],
    "cumsum": [lax.cumsum, lambda x: lax.cumsum(x, reverse=True)],
    "div": [lambda x: x / C],
    "dot_general": [
        lambda x: np.outer(C, C[::-1]) @ x,
        lambda x: jnp.dot(x, C, precision="highest"),
    ],
    "dynamic_slice": [lambda x: lax.dynamic_slice(x, [jnp.int32(9)], [2])],
    "dynamic_update_slice": [lambda x: lax.dynamic_update_slice(x, x[:2] + 1, [jnp.int32(9)])],
    "gather": [
        *(lambda x, mode=mode: x.at[INDICES].get(mode=mode) for mode in ("clip", MODES[2])),
        lambda x: x.at[INDICES].get(mode="fill", fill_value=5.0),
    ],
    "mul": [lambda x: C * x],
    "neg": [lambda x: -x],
    "pad": [lambda x: lax.pad(x, 5.0, [(2, -1, 1)]), lambda x: lax.pad(C, x[0], [(1, 1, 2)])],
    "reduce_sum": [lambda x: jnp.sum(x.reshape(2, 2), 1)],
    "reshape": [lambda x: lax.reshape(x.reshape(2, 2), (4,), dimensions=(1, 0))],
    "rev": [lambda x: lax.rev(x, [0])],
    "scatter": [lambda x, mode=mode: x.at[INDICES].set(C * x + 1, mode=mode) for mode in MODES],
    "scatter-add": [lambda x, mode=mode: x.at[INDICES].add(x + 1, mode=mode) for mode in MODES],
    "select_n": [lambda x: lax.select_n(np.int32([0, 1, 2, 1]), x, C, -x)],
    "slice": [lambda x: lax.slice(x, [1], [4], [2])],
    "split": [lambda x: lax.split(x, [1, 3])[1]],
    "squeeze": [lambda x: lax.squeeze(x[:1], [0])],
    "stack": [lambda x: jnp.stack([x, C], 1)],
    "sub": [lambda x: C - x],
    "transpose": [lambda x: x.reshape(2, 2).T],
    "unstack": [lambda x: jnp.unstack(x)[2]],
}

NOT_AFFINE = {
    "to an integer": lambda x: x.astype(int).astype(float),
    "to a truth value": lambda x: x.astype(bool).astype(float),
    "to float32": lambda x: x.astype(jnp.float32).astype(float),
    "to bfloat16": lambda x: x.astype(jnp.bfloat16).astype(float),
    "to float16 in a branch": lambda x: lax.cond(
        jnp.sin(1.0) > 0, lambda: x.astype(jnp.float16).astype(float), lambda: x
    ),
    "reduce_precision": lambda x: lax.reduce_precision(x, 5, 3),
    "a narrow product": lambda x: lax.dot(x, C, preferred_element_type=jnp.float32),
    "a product that rounds": lambda x: jnp.dot(x, C, precision="BF16_BF16_F32"),
    "apply": lambda x: x.at[0].apply(jnp.sin),
    "scatter-mul": lambda x: x.at[0].multiply(x[1]),
    "scatter-max": lambda x: x.at[0].max(0.5),
    "its own index": lambda x: x[jnp.argmax(x)],
    "its own condition": lambda x: lax.select(x > 0, x, -x),
    "its own branch": lambda x: lax.cond(x[0] > 0, lambda: x, lambda: -x),
    "a divisor": lambda x: C / x,
    "a square": lambda x: x @ x,
    "integer_pow": lambda x: x**3,
    "cumprod": jnp.cumprod,
    "cummax": lax.cummax,
    "cumlogsumexp": lax.cumlogsumexp,
    # These are affine, but their derivatives are not their slopes.
    "stop_gradient": lax.stop_gradient,
    "custom_jvp": with_another_slope,
    "custom_vjp": with_another_gradient,
    "a ref": through_a_ref,
    "a ref in jit": jax.jit(through_a_ref),
    "a ref in a branch": written_in_a_branch,
    "an effect": after_a_callback,
}

SMOOTH = {
    **{name: getattr(lax, name) for name in ("abs", "asinh", "atan", "cos", "cosh", "erf", "exp")},
    **{name: getattr(lax, name) for name in ("expm1", "logistic", "sin", "sinh", "square", "tanh")},
    "acos": lambda x: lax.acos(x / 5),
    "asin": lambda x: lax.asin(x / 5),
    "cbrt": lax.cbrt,
    "clamp": lambda x: lax.clamp(-x / 2, x, 1.0 + 0 * x),
    "custom_jvp_call": jax.nn.relu,
    "integer_pow": lambda x: x**3,
    "jit": jax.jit(jnp.sin),
    "log": lambda x: lax.log(x + 5),
    "log1p": lambda x: lax.log1p(x + 4),
    "max": lambda x: lax.max(x, 0.3),
    "min": lambda x: lax.min(x, 0.3),
    "pow": lambda x: lax.pow(x + 5, x / 4),
    "rsqrt": lambda x: lax.rsqrt(x + 5),
    "scan": lambda x: lax.scan(lambda c, y: (c + y, c), 0.0, x)[1],
    "sqrt": lambda x: lax.sqrt(x + 5),
    "stop_gradient": lax.stop_gradient,
    "tan": lambda x: lax.tan(x / 4),
}


def primitives_of(fn, like=LIKE):
    return {equation.primitive.name for equation in all_equations(jax.make_jaxpr(fn)(like).jaxpr)}


def test_every_listed_primitive_has_a_case():
    assert set(AFFINE) == structure._LINEAR_PRIMITIVES
    assert set(AFFINE) | set(SMOOTH) == structure._CONTINUOUS_PRIMITIVES
    cases = [(name, fn) for name, functions in AFFINE.items() for fn in functions]
    for name, fn in [*cases, *SMOOTH.items()]:
        assert name in primitives_of(fn, np.float32(LIKE) if "convert" in name else LIKE)


@pytest.mark.parametrize("name", AFFINE)
def test_a_linear_primitive_has_its_derivative_for_differences_of_any_size(name, rng):
    def fn(x):
        return jnp.concatenate([jnp.ravel(case(x)) for case in AFFINE[name]])

    def curved(x):
        return fn(x) + jnp.sin(x[0] - x[3])

    @jax.jit
    def compare(x, step):
        g, a, b = separate_linear_part(curved, x)
        found = jax.jvp(fn, (x,), (step,))[1], g(a @ x) + b @ x
        return jnp.stack(found), jnp.stack([fn(x + step) - fn(x), curved(x)])

    assert structure.is_affine(fn, LIKE)
    for size in (1e-3, 1, 1e3):
        assert_allclose(*compare(rng.normal(size=4), size * rng.normal(size=4)), 1e-12, 1e-12)


@pytest.mark.parametrize("name", NOT_AFFINE)
def test_other_parameters_and_effects_are_not_linear(name):
    assert not structure.is_affine(NOT_AFFINE[name], LIKE)


@pytest.mark.parametrize("name", ["to bfloat16", "apply", "custom_jvp", "stop_gradient", "a ref"])
def test_separating_keeps_the_values_and_derivatives_of_what_is_not_linear(name, rng):
    def fn(x):
        return NOT_AFFINE[name](x[:2]) + jnp.sin(x[2]) + x[3]

    def rebuilt(x):
        parts = separate_linear_part(fn, x)
        return fn(x) if parts is None else parts[0](parts[1] @ x) + parts[2] @ x

    def value_and_slope(fn):
        # JAX has no derivative of `apply`.
        return jax.jit(fn if name == "apply" else lambda x: jax.jvp(fn, (x,), (C,)))(x)

    x = rng.normal(size=4)
    assert_allclose(value_and_slope(rebuilt), value_and_slope(fn), 1e-12)


def test_widening_and_narrowing_again_is_linear(rng):
    (fn,), (x, step) = AFFINE["convert_element_type"], rng.normal(size=(2, 4)).astype(np.float32)
    assert structure.is_affine(fn, x)
    assert_allclose(jax.jvp(fn, (x,), (step,))[1], fn(x + step) - fn(x), atol=1e-6)


def test_the_differences_of_a_continuous_primitive_shrink_with_the_step():
    def everything(x):
        return jnp.concatenate([fn(x) for fn in SMOOTH.values()])

    for fn in SMOOTH.values():
        assert not structure.discontinuous_operations(fn, LIKE)
    values = jax.jit(jax.vmap(everything))(np.linspace(-3, 3, 8001)[:, None] * np.ones(4))
    fine, coarse = (np.abs(np.diff(values[::stride], axis=0)).max(0) for stride in (1, 8))
    assert (fine <= 0.7 * coarse).all()


@pytest.mark.parametrize(
    "wrapped",
    [
        lambda a: 2 * jnp.arctan(jnp.tan(a / 2)),
        lambda a: 2 * jnp.arctan(jnp.sin(a) / (1 + jnp.cos(a))),
        lambda a: jnp.arccos(jnp.cos(a)) * jnp.sin(a) / jnp.abs(jnp.sin(a)),
    ],
)
def test_an_angle_that_is_wrapped_through_a_pole(wrapped):
    dynamics = gm.Additive(lambda x, u: wrapped(x + 0.1), 0.01, angles=[0])
    model = gm.StateSpaceModel(gm.gaussian(3.0, 0.04), dynamics, gm.Additive(lambda x, u: x, 1.0))
    density = gm.UKF().predict(model, gm.UKF().init(model)).density
    assert_allclose([density.mean()[0], density.covariance()[0, 0]], [3.1, 0.05])


def test_a_sine_with_an_accuracy_of_its_own_is_left_alone():
    x = jnp.zeros(3, jnp.float32)
    exact = with_polynomials(lambda x: lax.sin(x, accuracy=lax.AccuracyMode.HIGHEST), x)
    assert primitives_of(exact, x) == {"sin"}


def test_every_elementwise_primitive_is_batched_as_by_vmap(rng):
    def everything(x, y):
        results = [getattr(lax, name)(x) for name in ("abs", "floor", "neg", "sign", "is_finite")]
        results += [getattr(lax, name)(x * x) for name in ("log", "rsqrt", "sqrt")]
        results += [getattr(lax, name)(x) for name in ("cos", "exp", "sin", "square")]
        for name in ("add", "atan2", "div", "max", "min", "mul", "sub"):
            results.append(getattr(lax, name)(x, y))
        results += [getattr(lax, name)(x, y) for name in ("eq", "ge", "gt", "le", "lt", "ne")]
        results += [(x > 0) & (y > 0), (x > 0) | ~(y > 0), lax.select(y > 0, x, -x)]
        return [*results, x**-2, lax.pow(x * x, y), add_jaxvals(x, x)]

    assert primitives_of(lambda x: everything(x, x[0])) >= batch_last._ELEMENTWISE
    data = rng.normal(size=(4, 4)), rng.normal(size=4)
    found = jax.jit(jax.vmap(lambda *x: batch_last.batched_last(everything, *x)))(*data)
    assert_allclose(np.array(found), np.array(jax.jit(jax.vmap(everything))(*data)), 1e-12)
