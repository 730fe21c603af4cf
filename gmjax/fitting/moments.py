"""The smoothest density with given moments."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import checks
from .._checks.status import Fault, Status, first_fault, record, spoil, success, throw_if_failed
from ..densities.gaussian_mixture import GaussianMixture
from ..densities.root_mixture import RootMixture
from . import recurrence
from .least_fisher import least_fisher_root


class MomentFit(eqx.Module):
    """What `fit_moments` returns.

    Attributes:
        root: The normalised root mixture.
        status: If the solver did not converge, the root is the nearest that it found, with the
            right mean and variance. If no density has the moments, it is NaN.
        mixture: The root's square.
        fisher_information: That density's.
    """

    root: RootMixture
    status: Status
    mixture: GaussianMixture
    fisher_information: Float[Array, ""]


def check_sizes(order: int, num_components: int, name: str) -> None:
    if not 2 <= order <= 8:
        raise ValueError(f"`{name}` must give 2 to 8 moments; got {order}.")
    if 3 * checks.count(num_components, "num_components") - 1 < order:
        raise ValueError(
            f"`num_components` is {num_components}, but {order} moments take "
            f"at least {order // 3 + 1}."
        )


def fit_moments(
    moments: Any, num_components: int = 3, *, max_steps: int = 100, throw: bool = True
) -> MomentFit:
    """The root mixture of least Fisher information among those with the given moments.

    The result is differentiable in the moments. Two moments give the Gaussian.

    Args:
        moments: E[x], E[x²], …, from 2 to 8 of them. Raw moments lose digits far from the origin;
            there, fit the central moments and move the result.
        num_components: The paper's R. The density has R (R + 1) / 2 components, and 3R − 1 free
            numbers; allow a few more than there are moments.
        max_steps: The most steps that the solver may take from each of its starts.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
    """
    dtype, moments = checks.float_dtype(moments), checks.numeric(moments, "moments")
    checks.shape(moments, ("m",), "moments")
    checks.finite(moments, "moments")
    check_sizes(len(moments), num_components, "moments")
    fit = _fit(jnp.asarray(moments, dtype), num_components, checks.count(max_steps, "max_steps"))
    return throw_if_failed(fit, fit.status) if throw else fit


@functools.partial(jax.jit, static_argnums=(1, 2))
def _fit(moments: Float[Array, " m"], size: int, max_steps: int) -> MomentFit:
    central = recurrence.blurred(moments, -moments[0], 0.0)
    scale = jnp.sqrt(central[1])
    standard = central / jnp.cumprod(jnp.full_like(central, scale))
    return fit_recurrence(moments[0], scale, recurrence.of_moments(standard), size, max_steps)


def fit_recurrence(
    mean: Float[Array, ""],
    scale: Float[Array, ""],
    shape: Float[Array, " m"],
    size: int,
    max_steps: int,
) -> MomentFit:
    """The fit for a mean, a standard deviation, and the recurrence of the standardised density."""
    feasible = jnp.all(jnp.isfinite(shape)) & (scale > 0)
    root, converged = least_fisher_root(
        jnp.where(feasible, shape, 0).at[:2].set(0), size, max_steps
    )
    # One affine map makes the first two moments exact.
    centre, stretch = root.mean()[0], scale / jnp.sqrt(root.covariance()[0, 0])
    moved = mean + stretch * (root.means - centre), stretch**2 * root.variances
    root = spoil(eqx.tree_at(lambda r: (r.means, r.variances), root, moved).normalize(), ~feasible)
    code = first_fault((~feasible, Fault.IMPOSSIBLE_MOMENTS), (~converged, Fault.MOMENTS_NOT_MET))
    return MomentFit(root, record(success(), code, -1), root.square(), root.fisher_information())
