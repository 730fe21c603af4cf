"""The density of a function of a mixture."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._jax import checks
from .._jax.checks import check_memory
from .._jax.jit import jit_on_mesh
from .._jax.status import Fault, Status, first_fault, nan_if, record_fault, success, throw_if_failed
from .._jax.warnings import warn_of_transform
from ..densities.gaussian_mixture import (
    GaussianMixture,
    cast,
    from_components,
    gaussian,
    to_components,
)
from ..linearization.rule import AbstractRule
from ..linearization.sigma_points import Cubature
from ..models.bound_function import BoundFunction
from ..models.functions import as_covariance, as_versioned
from .recursive.reduction import merge_if_full
from .recursive.refine import refined_linearization, workspace
from .recursive.rounds import Budget


class TransformResult(eqx.Module):
    """What `transform` returns.

    Attributes:
        mixture: The density of the output. It is NaN if the status has failed.
        error_estimate: What was left unresolved or lost, as in `RecursiveAGSF`.
        status: The fault, if any.
    """

    mixture: GaussianMixture
    error_estimate: Float[Array, ""]
    status: Status


def transform(
    mixture: GaussianMixture,
    fn: Callable,
    num_components: int = 32,
    noise: Any = None,
    *,
    angles: Sequence[int] = (),
    tolerance: ArrayLike | None = None,
    rule: AbstractRule = Cubature(),
    throw: bool = True,
    max_bytes: float | None = None,
) -> TransformResult:
    """The density of `fn(x)`, plus noise, for x drawn from a mixture.

    Components are split wherever `fn` bends across them, as in `RecursiveAGSF`. It is
    deterministic, and exact for a linear function of a mixture that fits. A feature of `fn` that
    holds under a few thousandths of the mass may go unseen.

    Args:
        mixture: The density of x.
        fn: Maps one point of shape (d,) to shape (m,), or to a number. It needs no derivative.
        num_components: The size of the result. Slots that are not needed have weight 0.
        noise: Independent noise on the output: a covariance or a `GaussianMixture`.
        angles: The outputs that wrap at ±π.
        tolerance: Splitting stops at this error estimate; by default 0.001 / num_components.
        rule: How each piece goes through `fn`.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
        max_bytes: As for `run_filter`.
    """
    checks.instance(mixture, GaussianMixture, "mixture", "a GaussianMixture")
    checks.instance(rule, AbstractRule, "rule", "a rule, such as gm.Cubature()")
    size, fn = checks.count(num_components, "num_components"), as_versioned(fn, "fn")
    tolerance = checks.parameter(1e-3 / size if tolerance is None else tolerance, "tolerance", 0)
    if noise is not None and not isinstance(noise, GaussianMixture):
        noise = as_covariance(noise, "noise")
    count, d = mixture.means.shape[-2:]
    sizes = {f"Splitting for {size:,} components": workspace(count, d, _budget(size))}
    check_memory(sizes, mixture.means.dtype.itemsize, max_bytes)
    result = _transform(mixture, fn, size, noise, checks.indices(angles, "angles"), tolerance, rule)
    warn_of_transform(result.error_estimate)
    return throw_if_failed(result, result.status) if throw else result


def _budget(size: int) -> Budget:
    # No update follows that would blur the ripples, so the children overlap more than a filter's.
    return Budget(8 * max(size, 8), 2 * max(size, 32), 11, (0.5, 0.5), points=512)


@jit_on_mesh
def _transform(
    mixture: GaussianMixture,
    fn: Callable,
    size: int,
    noise: GaussianMixture | Float[Array, "m m"] | None,
    angles: tuple[int, ...],
    tolerance: Float[Array, ""],
    rule: AbstractRule,
) -> TransformResult:
    (parents, valid), dtype = to_components(mixture), mixture.means.dtype

    def of_point(x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return jnp.atleast_1d(jnp.asarray(fn(x), dtype))

    shape = jax.eval_shape(of_point, parents.means[:, 0]).shape
    if len(shape) != 1:
        raise ValueError(f"`fn` must return a vector; got shape {shape}.")
    checks.indices(angles, "angles", shape[0])
    if not isinstance(noise, GaussianMixture):
        spread = jnp.zeros((1, 1), dtype) if noise is None else noise
        noise = (
            gaussian(jnp.zeros(shape), spread[0, 0]) if spread.size == 1 else gaussian(0, spread)
        )
    if noise.means.shape[1:] != shape:
        raise ValueError(
            f"`fn` returns shape {shape}, but `noise` has dimension {noise.means.shape[-1]}."
        )
    added = to_components(cast(noise, dtype))
    step = BoundFunction(
        added.components, True, mixture.angles, angles, added.valid, None, False, fn=of_point
    )
    joint, defined, error = refined_linearization(
        rule, step, parents, lambda _: _budget(size), tolerance
    )
    output, loss = merge_if_full(joint.marginal().flatten(), size)
    code = first_fault(
        (~(valid & added.valid), Fault.INVALID_MIXTURE),
        (~jnp.asarray(rule.is_valid(parents.dimension)), Fault.INVALID_RULE),
        (~(defined & output.is_finite()), Fault.FUNCTION_NOT_FINITE),
    )
    status = record_fault(success(), code, -1)
    return TransformResult(*nan_if((from_components(output), error + loss), ~status.ok), status)
