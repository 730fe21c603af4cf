"""A noise in which each output has a mixture of its own.

The forms that dynamics and observations can take.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._jax import checks
from .._jax.jit import FastModule
from .._jax.versions import Version, version_of
from .._jax.warnings import checked_cast
from ..densities.gaussian_mixture import GaussianMixture


class IndependentNoise(eqx.Module):
    """Independent outputs, of which the i-th has the density Σₖ wᵢₖ N(v; mᵢₖ, σ²ᵢₖ).

    It is a `noise`, or what a noise's function of u returns. As one `GaussianMixture`, m outputs
    would need Kᵐ terms. Each argument has shape (K,), for all outputs, or (m, K).

    Args:
        weights: Not negative. Each output's are scaled to sum to one.
        means: The terms' means.
        variances: Their variances, which may be 0.
    """

    weights: Float[Array, "*m k"]
    means: Float[Array, "*m k"]
    variances: Float[Array, "*m k"]
    parameter_kinds: ClassVar[dict[str, str]] = {"weights": "simplex", "variances": "positive"}

    def __init__(self, weights: Any, means: Any, variances: Any):
        dtype = checks.float_dtype(weights, means, variances)
        given = {"weights": weights, "means": means, "variances": variances}
        given = {name: checks.numeric(x, name) for name, x in given.items()}
        shapes = [x.shape for x in given.values()]
        if (
            any(len(shape) not in (1, 2) or 0 in shape for shape in shapes)
            or len({shape[-1] for shape in shapes}) > 1
            or len({shape[0] for shape in shapes if len(shape) == 2} - {1}) > 1
        ):
            raise ValueError(
                "`weights`, `means` and `variances` must each have shape (K,) or (m, K), for m "
                f"outputs of K terms; got {shapes[0]}, {shapes[1]} and {shapes[2]}."
            )
        weights = given["weights"] = checks.clip_weights(given["weights"])
        if not checks.is_traced(weights):
            for index, row in enumerate(np.atleast_2d(weights)):
                checks.weights(row, f"weights[{index}]" if weights.ndim == 2 else "weights")
        checks.finite(given["means"], "means")
        checks.variances(given["variances"], "variances")
        weights, self.means, self.variances = (
            jnp.asarray(checked_cast(x, dtype, name)) for name, x in given.items()
        )
        # By their sizes, so that a row of negative weights stays one.
        self.weights = weights / jnp.sum(jnp.abs(weights), -1, keepdims=True)

    @property
    def _size(self) -> int:
        """The number of outputs; 1 if all share one mixture."""
        return max(x.size // x.shape[-1] for x in (self.weights, self.means, self.variances))

    def _tables(self) -> tuple[Float[Array, "m k"], ...]:
        shape = self._size, self.weights.shape[-1]
        return tuple(jnp.broadcast_to(x, shape) for x in (self.weights, self.means, self.variances))


MixtureNoise = GaussianMixture | IndependentNoise


def as_pytree(fn: Any, name: str) -> Callable:
    """Make a plain function static, so that a model passes through `jax.jit` and `jax.grad`."""
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function; got {type(fn).__name__}.")
    is_leaf = jax.tree_util.all_leaves([fn])
    return jax.tree_util.Partial(fn) if is_leaf else fn


class _Current(eqx.Module):
    fn: Callable
    version: Version = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.version.watch(self.fn)(*arguments)


def as_versioned(fn: Any, name: str) -> Callable:
    """For a function that is called at once: it is traced anew if a value that it reads changes."""
    fn = as_pytree(fn, name)
    return _Current(fn, version_of(fn))


def as_covariance(noise: Any, name: str) -> jax.Array:
    """A checked square matrix, or a vector of variances. One number becomes shape (1, 1)."""
    dtype = checks.float_dtype(noise)
    matrix = checks.numeric(noise, name)
    matrix = matrix.reshape(1, 1) if matrix.shape in ((), (1,)) else matrix
    if matrix.ndim > 2 or matrix.shape[0] != matrix.shape[-1] or not matrix.size:
        raise ValueError(
            f"`{name}` must be a square covariance matrix, a vector of variances, a number or a "
            f"GaussianMixture; got shape {matrix.shape}."
        )
    (checks.variances if matrix.ndim == 1 else checks.covariances)(matrix, name)
    return jnp.asarray(checked_cast(matrix, dtype, name))


def as_noise(noise: Any, name: str) -> Any:
    if callable(noise):
        return as_pytree(noise, name)
    return noise if isinstance(noise, MixtureNoise) else as_covariance(noise, name)


def as_setting(value: Any, name: str, low: float, high: float = math.inf) -> Any:
    """A number within bounds, or a function that gives one in each step."""
    return as_pytree(value, name) if callable(value) else checks.parameter(value, name, low, high)


def setting_at(setting: Any, name: str, dtype: DTypeLike, *arguments: Any) -> Float[Array, ""]:
    value = jnp.asarray(setting(*arguments) if callable(setting) else setting, dtype)
    if value.size != 1:
        raise ValueError(f"`{name}` must return one number; got shape {value.shape}.")
    return value.reshape(())


def takes_state(setting: Any) -> bool:
    """Whether it is a function that needs (x, u), and cannot do with u alone."""
    setting, given, named = inspect.unwrap(setting), [None], {}
    if isinstance(setting, jax.tree_util.Partial):
        # JAX hides a `functools.partial` in a wrapper that has no signature.
        given, named = [*setting.args, None], setting.keywords
        setting = getattr(setting.func, "fun", setting.func)
    try:
        signature = inspect.signature(setting)
    except (TypeError, ValueError):
        return False
    try:
        signature.bind(*given, **named)
    except TypeError:
        return True
    return False


def probability_at(setting: Any, name: str, x: Array, u: Any) -> Float[Array, ""]:
    """A probability that is a number, a function of u or a function of (x, u)."""
    arguments = (x, u) if takes_state(setting) else (u,)
    return jnp.asarray(checks.clip_probabilities(setting_at(setting, name, x.dtype, *arguments)))


def at_each_point(fn: Callable, points: Float[Array, "d n"], name: str) -> Float[Array, " n"]:
    """A user's function from one state to one number, at each of some points."""

    def at(x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            value = jnp.asarray(fn(x), x.dtype)
        if value.size != 1:
            raise ValueError(f"{name} must return one number; got shape {value.shape}.")
        return value.reshape(())

    return jax.vmap(at, 1)(points)


class AbstractNoisyFunction(FastModule):
    """A function of one state, and the noise that disturbs it."""

    fn: Callable
    noise: Any
    angles: tuple[int, ...] = eqx.field(static=True, default=())
    parameter_kinds: ClassVar[dict[str, str]] = {"noise": "covariance"}

    @property
    def _size(self) -> int | None:
        """The dimension of the output, if a constant noise tells it."""
        if isinstance(self.noise, GaussianMixture):
            return self.noise.means.shape[-1]
        if isinstance(self.noise, IndependentNoise):
            return None if self.noise._size == 1 else self.noise._size
        return None if callable(self.noise) or self.noise.shape[-1] == 1 else self.noise.shape[-1]

    def __init__(self, fn: Callable, noise: Any, angles: Sequence[int] = ()):
        self.fn = as_pytree(fn, "fn")
        self.noise = as_noise(noise, "noise")
        self.angles = checks.indices(angles, "angles")


class Additive(AbstractNoisyFunction):
    """`fn(x, u) + v`, with v drawn from `noise`.

    Args:
        fn: Maps one state of shape (d,) and this step's input to shape (m,), or to a number.
        noise: A covariance of shape (m, m), which may be singular; a vector of variances; one
            variance for every output; a `GaussianMixture`; an `IndependentNoise`; or a function of
            u that returns any of these.
        angles: The outputs that wrap at ±π. On the dynamics, these are the state's angles.
    """


class NonAdditive(AbstractNoisyFunction):
    """`fn(x, v, u)`, with v drawn from `noise`.

    The arguments are those of `Additive`, but the noise may have any dimension. A number is the
    variance of one noise input.
    """

    @property
    def _size(self) -> None:
        return None


class Likelihood(eqx.Module):
    """An observation given only by its log density, `log_prob(y, x, u)`."""

    log_prob: Callable

    def __init__(self, log_prob: Callable):
        self.log_prob = as_pytree(log_prob, "log_prob")
