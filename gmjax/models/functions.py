"""The model functions that users write, and their noises.

    Additive       f(x, u) + v
    NonAdditive    f(x, v, u)
    Likelihood     log p(y | x, u), and optionally a sampler of y

Here too are the checks that turn a user's functions, covariances and settings into pytrees. A
setting is a number, such as a rate or a probability, that may also be given as a function.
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
from ..densities.base import check_plain
from ..densities.gaussian_mixture import Factored, GaussianMixture
from ..densities.spaces.parts import as_parts, is_named, is_part


class AbstractNoisyFunction(FastModule):
    """A function of one state, and the noise that disturbs it.

    Attributes:
        _had_mixture: Whether a noise that is now factored came as a mixture, and may have a mean.
    """

    fn: Callable
    noise: Any
    angles: tuple[int, ...] = eqx.field(static=True, default=())
    _had_mixture: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)
    parameter_kinds: ClassVar[dict[str, str]] = {"noise": "covariance"}
    _arguments: ClassVar[str] = "x, u"

    def __init__(self, fn: Callable, noise: Any, angles: Sequence[int] = ()):
        self.fn = as_function(fn, "fn", self._arguments)
        self.noise = as_noise(noise, "noise")
        self.angles = checks.indices(angles, "angles")

    @property
    def _size(self) -> int | None:
        """The dimension of the output, if a constant noise tells it."""
        if isinstance(self.noise, GaussianMixture):
            return self.noise.means.shape[-1]
        if callable(self.noise) or is_by_part(self.noise):
            return None
        is_independent = isinstance(self.noise, IndependentNoise)
        size = self.noise._size if is_independent else self.noise.shape[-1]
        # A noise of size 1 is repeated for every output.
        return None if size == 1 else size


class Additive(AbstractNoisyFunction):
    """A model function with additive noise: `fn(x, u) + v`, with v drawn from `noise`.

    Args:
        fn: Maps one state of shape (d,) and this step's input to shape (m,), or to a number. It
            may instead take or return named parts. To a manifold's point, `plus` adds the noise.
        noise: A covariance of shape (m, m), which may be singular; a vector of variances; one
            variance for every output; a pytree like the output, with one of those for each part; a
            `GaussianMixture`; an `IndependentNoise`; or a function of u that returns any of these.
            It is the process noise Q in the dynamics, and the measurement noise R in an
            observation.
        angles: The outputs that wrap at ±π. On the dynamics, these are the state's angles.
    """


class NonAdditive(AbstractNoisyFunction):
    """A model function with non-additive noise: `fn(x, v, u)`, with v drawn from `noise`.

    The arguments are those of `Additive`, but the noise may have any dimension. A number is the
    variance of one noise input. Gaussian filters linearise it in the augmented state (x, v).
    """

    _arguments: ClassVar[str] = "x, v, u"

    @property
    def _size(self) -> None:
        return None


class Likelihood(eqx.Module):
    """An observation given by its log-likelihood, such as a count. Use `ProgressiveFilter(1)`.

    Args:
        log_prob: `log_prob(y, x, u)` is log p(y | x, u), one number for a y of shape (m,).
        sample: `sample(key, x, u)` draws one y from p(y | x, u), of shape (m,) or as a number.
            `simulate` and `monte_carlo` need it, and so does a `forecast` of the observations.
    """

    log_prob: Callable
    sample: Callable | None = None

    def __init__(self, log_prob: Callable, sample: Callable | None = None):
        self.log_prob = as_function(log_prob, "log_prob", "y, x, u")
        self.sample = None if sample is None else as_function(sample, "sample", "key, x, u")


class IndependentNoise(eqx.Module):
    """A noise whose entries are independent, each with a Gaussian mixture of its own.

        p(v) = Πᵢ Σₖ wᵢₖ N(vᵢ; mᵢₖ, σ²ᵢₖ)

    It is a `noise`, or what a noise's function of u returns. As one `GaussianMixture`, m outputs
    would need Kᵐ components. Each argument has shape (K,), for all outputs, or (m, K).

    Args:
        weights: Not negative. Each output's are scaled to sum to one.
        means: The components' means.
        variances: Their variances, which may be 0.
    """

    weights: Float[Array, "*m k"]
    means: Float[Array, "*m k"]
    variances: Float[Array, "*m k"]
    parameter_kinds: ClassVar[dict[str, str]] = {"weights": "simplex", "variances": "positive"}

    def __init__(self, weights: Any, means: Any, variances: Any):
        dtype = checks.float_dtype(weights, means, variances)
        weights = checks.numeric(weights, "weights")
        means = checks.numeric(means, "means")
        variances = checks.numeric(variances, "variances")
        shapes = [weights.shape, means.shape, variances.shape]
        if (
            any(len(shape) not in (1, 2) or 0 in shape for shape in shapes)
            or len({shape[-1] for shape in shapes}) > 1
            or len({shape[0] for shape in shapes if len(shape) == 2} - {1}) > 1
        ):
            raise ValueError(
                "`weights`, `means` and `variances` must each have shape (K,) or (m, K), for m "
                f"outputs of K components; got {shapes[0]}, {shapes[1]} and {shapes[2]}."
            )
        weights = checks.clip_weights(weights)
        if not checks.is_traced(weights):
            for index, row in enumerate(np.atleast_2d(weights)):
                checks.weights(row, f"weights[{index}]" if weights.ndim == 2 else "weights")
        checks.finite(means, "means")
        checks.variances(variances, "variances")
        weights = jnp.asarray(checked_cast(weights, dtype, "weights"))
        self.means = jnp.asarray(checked_cast(means, dtype, "means"))
        self.variances = jnp.asarray(checked_cast(variances, dtype, "variances"))
        # Absolute values, so that a traced row of negative weights stays negative, and invalid.
        self.weights = weights / jnp.sum(jnp.abs(weights), -1, keepdims=True)

    @property
    def _size(self) -> int:
        """The number of outputs; 1 if all have the same mixture."""
        return max(x.size // x.shape[-1] for x in (self.weights, self.means, self.variances))

    def _tables(self) -> tuple[Float[Array, "m k"], ...]:
        """Return the weights, means and variances, each with a row for every output."""
        shape = (self._size, self.weights.shape[-1])
        return tuple(jnp.broadcast_to(x, shape) for x in (self.weights, self.means, self.variances))


MixtureNoise = GaussianMixture | IndependentNoise


def is_by_part(noise: Any) -> bool:
    """Return whether a constant noise is a pytree with a covariance for each part."""
    return is_named(noise) and not isinstance(noise, MixtureNoise | Factored)


def as_pytree(fn: Any, name: str) -> Callable:
    """Make a plain function static, so that a model passes through `jax.jit` and `jax.grad`."""
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function; got {type(fn).__name__}.")
    is_leaf = jax.tree_util.all_leaves([fn])
    return jax.tree_util.Partial(fn) if is_leaf else fn


def as_function(fn: Any, name: str, arguments: str) -> Callable:
    """Return `as_pytree` of a function that must take these `arguments`, such as "x, u"."""
    return as_pytree(checks.function(fn, name, arguments), name)


def call_function(fn: Callable, label: str, **arguments: Any) -> Any:
    """Return a user's `fn` of the `arguments`, which are passed by position.

    If it raises, the error says which function that was, by its `label`, and what it was given.
    Exceptions of the user's own classes keep their class, and get that as a note.
    """
    try:
        with jax.default_matmul_precision("highest"):
            return fn(*arguments.values())
    except Exception as error:
        given = "; ".join(_describe_argument(name, value) for name, value in arguments.items())
        context = f"{label} failed. It was called with ({', '.join(arguments)}), where {given}."
        if isinstance(error, jax.errors.JAXTypeError):
            context += " It is traced, so write it with jax.numpy, and with jnp.where for `if`."
        elif type(error) not in (TypeError, ValueError, KeyError, IndexError, AttributeError):
            error.add_note(context)
            raise
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{context}\n{type(error).__name__}: {error}") from error


def _describe_argument(name: str, value: Any) -> str:
    if name == "u":
        return "u is None, as no `inputs` were given" if value is None else "u is a row of `inputs`"
    if is_named(value):
        parts = jax.tree.leaves_with_path(value, is_part)
        paths = ", ".join(jax.tree_util.keystr(keys) for keys, _ in parts)
        return f"{name} is a {type(value).__name__}" + (f" with the parts {paths}" if paths else "")
    return f"{name} has shape {jnp.shape(value)}"


def as_output(value: Any, dtype: DTypeLike, label: str) -> Array:
    """Return what the user's function `label` returned, as an array."""
    message = f"{label} must return an array of numbers; got "
    if value is None:
        raise TypeError(f"{message}None. Does it lack a `return`?")
    try:
        return jnp.asarray(value, dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{message}a {type(value).__name__}. Join several values with jnp.hstack."
        ) from error


def as_point(value: Any, state: Any, label: str) -> Any:
    """Return what a function of the `state` returned, as a pytree of parts or with an axis.

    From a plain vector, a NamedTuple of numbers is a plain vector like any tuple.
    """
    dtype = jax.tree.leaves(state)[0].dtype
    is_vector = isinstance(value, tuple) and not is_named(state)
    is_vector = is_vector and not any(is_named(x) or np.ndim(x) for x in value)
    if is_named(value) and not is_vector:
        return as_parts(value, f"{label}, at ", dtype)
    return jnp.atleast_1d(as_output(value, dtype, label))


class _VersionedFunction(eqx.Module):
    fn: Callable
    version: Version = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.version.watch(self.fn)(*arguments)


def as_versioned(fn: Any, name: str) -> Callable:
    """Return `fn` as a pytree that is traced anew if a value that it reads has changed.

    This is for a function that is called at once. A model keeps one version for all its functions.
    """
    fn = as_pytree(fn, name)
    return _VersionedFunction(fn, version_of(fn))


def as_covariance(noise: Any, name: str) -> jax.Array:
    """Return a checked square matrix, or a vector of variances. A number gets shape (1, 1)."""
    dtype = checks.float_dtype(noise)
    matrix = checks.numeric(noise, name)
    if matrix.shape in ((), (1,)):
        matrix = matrix.reshape(1, 1)
    if matrix.ndim > 2 or matrix.shape[0] != matrix.shape[-1] or not matrix.size:
        raise ValueError(
            f"`{name}` must be a square covariance matrix, a vector of variances, a number or a "
            f"GaussianMixture; got shape {matrix.shape}."
        )
    if matrix.ndim == 1:
        checks.variances(matrix, name)
    else:
        checks.covariances(matrix, name)
    return jnp.asarray(checked_cast(matrix, dtype, name))


def as_noise(noise: Any, name: str) -> Any:
    """Return a checked `noise` argument: a function of u, a mixture or a covariance."""
    if callable(noise):
        return as_function(noise, name, "u")
    return as_constant_noise(noise, name)


def as_constant_noise(noise: Any, name: str) -> Any:
    """Return a checked mixture or covariance, or a pytree with a covariance for each part."""
    if isinstance(noise, GaussianMixture):
        check_plain(noise, name)
    if isinstance(noise, MixtureNoise | Factored):
        return noise
    if not is_named(noise):
        return as_covariance(noise, name)

    def check(path: tuple, block: Any) -> Array:
        return as_covariance(block, name + jax.tree_util.keystr(path))

    return jax.tree.map_with_path(check, noise, is_leaf=is_part)


def as_setting(value: Any, name: str, low: float, high: float = math.inf) -> Any:
    """Return a checked setting: a number within bounds, or a function that gives one each step."""
    return as_pytree(value, name) if callable(value) else checks.parameter(value, name, low, high)


def as_scalar(value: Any, dtype: DTypeLike, label: str) -> Float[Array, ""]:
    """Return what the user's function `label` returned, as one number."""
    value = as_output(value, dtype, label)
    if value.size != 1:
        raise ValueError(f"{label} must return one number; got shape {value.shape}.")
    return value.reshape(())


def setting_at(setting: Any, name: str, dtype: DTypeLike, *arguments: Any) -> Float[Array, ""]:
    """Return a setting's value. If it is a function, it is called with `arguments`."""
    label = f"`{name}`"
    if callable(setting):
        names = ("y" if name == "clutter_density" else "x", "u")[-len(arguments) :]
        setting = call_function(setting, label, **dict(zip(names, arguments, strict=True)))
    return as_scalar(setting, dtype, label)


def takes_state(setting: Any) -> bool:
    """Return whether a setting is a function that needs (x, u), and cannot do with u alone."""
    setting = inspect.unwrap(setting)
    arguments: tuple = ()
    keywords: dict[str, Any] = {}
    if isinstance(setting, jax.tree_util.Partial):
        arguments = setting.args
        keywords = setting.keywords
        # JAX hides a `functools.partial` in a wrapper that has no signature.
        setting = getattr(setting.func, "fun", setting.func)
    try:
        signature = inspect.signature(setting)
    except (TypeError, ValueError):
        return False
    try:
        signature.bind(*arguments, None, **keywords)
    except TypeError:
        return True
    return False


def probability_at(setting: Any, name: str, x: Array, u: Any) -> Float[Array, ""]:
    """Return the value of a probability that is a number, a function of u or one of (x, u)."""
    arguments = (x, u) if takes_state(setting) else (u,)
    return jnp.asarray(checks.clip_probabilities(setting_at(setting, name, x.dtype, *arguments)))


def at_each_point(fn: Callable, points: Float[Array, "d n"], name: str) -> Float[Array, " n"]:
    """Evaluate a user's function from one state to one number, at each of the points."""

    def at(x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return as_scalar(fn(x), x.dtype, name)

    return jax.vmap(at, 1)(points)
