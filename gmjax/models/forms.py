"""The forms that dynamics and observations can take."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import checks
from .._checks.precision import narrowed
from .._checks.snapshot import Snapshot
from ..densities.gaussian_mixture import GaussianMixture


def as_pytree(fn: Any, name: str) -> Callable:
    """Make a plain function static, so that a model passes through `jax.jit` and `jax.grad`."""
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function; got {type(fn).__name__}.")
    is_leaf = jax.tree_util.all_leaves([fn])
    return jax.tree_util.Partial(fn) if is_leaf else fn


class _Current(eqx.Module):
    fn: Callable
    snapshot: Snapshot = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.fn(*arguments)


def as_current(fn: Any, name: str) -> Callable:
    """For a function that is called at once: it is traced anew if a value that it reads changes."""
    return _Current(as_pytree(fn, name), Snapshot(fn))


def as_covariance(noise: Any, name: str) -> jax.Array:
    """A checked square matrix. A vector holds variances, and one number becomes shape (1, 1)."""
    dtype = checks.float_dtype(noise)
    matrix = checks.numeric(noise, name)
    matrix = checks.square_matrix(matrix, matrix.size)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(
            f"`{name}` must be a square covariance matrix, a vector of variances, a number or a "
            f"GaussianMixture; got shape {matrix.shape}."
        )
    checks.covariances(matrix, name)
    return jnp.asarray(narrowed(matrix, dtype, name))


def at_each_point(fn: Callable, points: Float[Array, "d n"], name: str) -> Float[Array, " n"]:
    """A user's function from one state to one number, at each of some points."""

    def at(x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            value = jnp.asarray(fn(x), x.dtype)
        if value.size != 1:
            raise ValueError(f"{name} must return one number; got shape {value.shape}.")
        return value.reshape(())

    return jax.vmap(at, 1)(points)


class AbstractNoisyFunction(eqx.Module):
    """A function of one state, and the noise that disturbs it."""

    fn: Callable
    noise: Any
    angles: tuple[int, ...] = eqx.field(static=True, default=())

    def __init__(self, fn: Callable, noise: Any, angles: Sequence[int] = ()):
        self.fn = as_pytree(fn, "fn")
        if callable(noise):
            self.noise = as_pytree(noise, "noise")
        elif isinstance(noise, GaussianMixture):
            self.noise = noise
        else:
            self.noise = as_covariance(noise, "noise")
        self.angles = checks.indices(angles, "angles")


class Additive(AbstractNoisyFunction):
    """`fn(x, u) + v`, with v drawn from `noise`.

    Args:
        fn: Maps one state of shape (d,) and this step's input to shape (m,), or to a number.
        noise: A covariance of shape (m, m), which may be singular; a vector of variances; one
            variance for every output; a `GaussianMixture`; or a function of u that returns any of
            these.
        angles: The outputs that wrap at ±π. On the dynamics, these are the state's angles.
    """


class NonAdditive(AbstractNoisyFunction):
    """`fn(x, v, u)`, with v drawn from `noise`.

    The arguments are those of `Additive`, but the noise may have any dimension. A number is the
    variance of one noise input.
    """


class Likelihood(eqx.Module):
    """An observation given only by its log density, `log_prob(y, x, u)`."""

    log_prob: Callable

    def __init__(self, log_prob: Callable):
        self.log_prob = as_pytree(log_prob, "log_prob")
