"""Propagating a Gaussian mixture through a nonlinear function, by recursive splitting."""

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
from ..densities.base import check_single
from ..densities.gaussian_mixture import (
    GaussianMixture,
    cast,
    from_components,
    gaussian,
    to_components,
)
from ..densities.spaces.space import Space
from ..linearization.rule import AbstractRule
from ..linearization.sigma_points import Cubature
from ..models.bound_function import BoundFunction
from ..models.functions import as_covariance, as_output, as_versioned, call_function
from .recursive.reduction import merge_if_full
from .recursive.refine import refined_linearization, workspace
from .recursive.rounds import Budget
from .recursive.search import SplitTolerance


class TransformResult(eqx.Module):
    """What `transform` returns.

    Attributes:
        mixture: The density of the output. It is NaN if the status has failed.
        error_estimate: The remaining linearisation error plus the loss from reduction, as in
            `RecursiveAGSF`.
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
    """Approximate the density of y = fn(x) + noise, where x is drawn from a Gaussian mixture.

    Components are split wherever `fn` is nonlinear across them, as in `RecursiveAGSF`. The `rule`
    linearises `fn` over each new component wᵢ N(mᵢ, Pᵢ), as Aᵢ x + bᵢ with an error of covariance
    Ωᵢ. For noise N(0, R), the result is

        p(y) ≈ Σᵢ wᵢ N(y; Aᵢ mᵢ + bᵢ, Aᵢ Pᵢ Aᵢᵀ + Ωᵢ + R)

    merged down to `num_components`. It is deterministic, and exact for a linear function of a
    mixture that fits. A feature of `fn` that holds under a few thousandths of the probability may
    go unseen.

    Args:
        mixture: The density of x.
        fn: Maps one point of shape (d,) to shape (m,), or to a number. It needs no derivative.
        num_components: The size of the result. Slots that are not needed have weight 0.
        noise: Independent noise on the output: a covariance or a `GaussianMixture`.
        angles: The outputs that wrap at ±π.
        tolerance: Splitting stops at this error estimate; by default 0.001 / num_components.
        rule: How `fn` is linearised over each component.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
        max_bytes: As for `run_filter`.
    """
    check_single(mixture, GaussianMixture, "mixture")
    checks.instance(rule, AbstractRule, "rule", "a rule, such as gm.Cubature()")
    size = checks.count(num_components, "num_components")
    fn = as_versioned(checks.function(fn, "fn", "x"), "fn")
    tolerance = checks.parameter(1e-3 / size if tolerance is None else tolerance, "tolerance", 0)
    if isinstance(noise, GaussianMixture):
        check_single(noise, GaussianMixture, "noise")
    elif noise is not None:
        noise = as_covariance(noise, "noise")
    count, d = mixture.means.shape[-2:]
    sizes = {f"Splitting for {size:,} components": workspace(count, d, _budget(size))}
    check_memory(sizes, mixture.means.dtype.itemsize, max_bytes)
    angles = checks.indices(angles, "angles")
    result = _transform(mixture, fn, size, noise, angles, tolerance, rule)
    warn_of_transform(result.error_estimate)
    return throw_if_failed(result, result.status) if checks.flag(throw, "throw") else result


def _budget(size: int) -> Budget:
    # No update follows that would smooth out ripples, so the children overlap more than a filter's.
    return Budget(
        capacity=8 * max(size, 8),
        batch=2 * max(size, 32),
        rounds=11,
        overlaps=(0.5, 0.5),
        points=512,
    )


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
    parents, is_valid_mixture = to_components(mixture)
    dtype = mixture.means.dtype

    def vector_fn(x: Array) -> Array:
        return jnp.atleast_1d(as_output(call_function(fn, "`fn`", x=x), dtype, "`fn`"))

    shape = jax.eval_shape(vector_fn, parents.means[:, 0]).shape
    if len(shape) != 1:
        raise ValueError(f"`fn` must return a vector; got shape {shape}.")
    checks.indices(angles, "angles", shape[0])
    if not isinstance(noise, GaussianMixture):
        covariance = jnp.zeros((1, 1), dtype) if noise is None else noise
        if covariance.size == 1:
            noise = gaussian(jnp.zeros(shape), covariance[0, 0])
        else:
            noise = gaussian(0, covariance)
    if noise.means.shape[1:] != shape:
        raise ValueError(
            f"`fn` returns shape {shape}, but `noise` has dimension {noise.means.shape[-1]}."
        )
    noise_components, is_valid_noise = to_components(cast(noise, dtype))
    bound_fn = BoundFunction(
        noise_components,
        True,
        mixture._space,
        Space(angles),
        is_valid_noise,
        None,
        False,
        fn=vector_fn,
    )

    joint, defined, linearization_error = refined_linearization(
        rule, bound_fn, parents, lambda _: _budget(size), SplitTolerance(tolerance, tolerance)
    )
    output, merge_loss = merge_if_full(joint.marginal().flatten(), size)
    code = first_fault(
        (~(is_valid_mixture & is_valid_noise), Fault.INVALID_MIXTURE),
        (~jnp.asarray(rule.is_valid(parents.dimension)), Fault.INVALID_RULE),
        (~(defined & output.is_finite()), Fault.FUNCTION_NOT_FINITE),
    )
    status = record_fault(success(), code, -1)
    error_estimate = linearization_error + merge_loss
    density, error_estimate = nan_if((from_components(output), error_estimate), ~status.ok)
    return TransformResult(density, error_estimate, status)
