"""The maximum-likelihood estimate and its standard errors, in the user's own units."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax import checks
from .._jax.jit import unoptimized_jit
from .._jax.status import Fault, Status, first_fault, nan_if, record_fault
from .._numerics import linalg as la
from .objective import Sequences
from .optimizer import Minimum
from .parameters import Parameters


class ModelFit(eqx.Module):
    """What `fit_model` returns. It prints as a table.

    Attributes:
        value: The maximum-likelihood estimate, a pytree like `initial`.
        standard_errors: Another, with None for what was not fitted. An entry is NaN if it lies on
            its boundary or is not identified, and all are if the fit did not converge.
        covariance: The inverse of the observed information, for the entries in `names`.
        log_likelihood: The log-likelihood at the estimate.
        aic: Akaike's information criterion, 2 k − 2 `log_likelihood`, for k free parameters.
        bic: The Bayesian information criterion, k log n − 2 `log_likelihood`, where n scored steps
            observed something.
        converged: Whether this is a local maximum. It need not be the highest.
        status: The fault, if the filter failed at the start; the other results are then NaN.
        names: The names of the fitted entries.
        num_evaluations: How often the log-likelihood and its gradient were evaluated.
    """

    value: Any
    standard_errors: Any
    covariance: Float[Array, "entries entries"]
    log_likelihood: Float[Array, ""]
    aic: Float[Array, ""]
    bic: Float[Array, ""]
    converged: Bool[Array, ""]
    status: Status
    num_evaluations: Int[Array, ""]
    _num_parameters: Float[Array, ""]
    _entries: Float[Array, " entries"]
    _on_boundary: Bool[Array, " entries"]
    _is_open: Bool[Array, " entries"]
    _build: Callable
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def model(self) -> Any:
        """The model at the estimate."""
        return self._build(self.value)

    @property
    def on_boundary(self) -> tuple[str, ...]:
        """The names of the entries that lie at an end of their range."""
        return self._named(self._on_boundary)

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The names of the entries that the data do not identify, alone or in a combination."""
        return self._named(self._is_open)

    def _named(self, flags: Array) -> tuple[str, ...]:
        if flags.ndim > 1:
            raise ValueError("Take one of these fits first: jax.tree.map(lambda x: x[0], fits).")
        return tuple(name for name, flag in zip(self.names, np.asarray(flags), strict=True) if flag)

    def __repr__(self) -> str:
        if checks.is_traced(self) or self._entries.ndim > 1:
            return f"ModelFit(names={self.names}, shape={self._entries.shape[:-1]})"
        if not self.status.ok:
            return self.status.message
        notes = dict.fromkeys(self.on_boundary, "on its boundary")
        notes |= dict.fromkeys(self.unidentified, "not identified")
        errors = np.sqrt(np.diagonal(self.covariance))
        width = max(map(len, self.names))
        lines = [f"{'':{width}}{'estimate':>14}{'standard error':>17}"]
        for name, value, error in zip(self.names, np.asarray(self._entries), errors, strict=True):
            text = notes.get(name, "unknown" if np.isnan(error) else f"{error:.4g}")
            lines.append(f"{name:{width}}{value:14.6g}{text:>17}")
        state = "converged" if self.converged else "did not converge"
        lines.append(
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}; "
            f"{state} in {self.num_evaluations} evaluations"
        )
        return "\n".join(lines)


def model_fit(
    minimum: Minimum,
    num_evaluations: Int[Array, ""],
    parameters: Parameters,
    data: Sequences,
    build: Callable,
) -> ModelFit:
    """The fit at a minimum of the negative log-likelihood."""
    fields = _array_fields(minimum, parameters, data)
    fields["value"] = parameters.tree(fields["value"])
    fields["standard_errors"] = parameters.tree(fields["standard_errors"], only_learned=True)
    return ModelFit(
        **fields, num_evaluations=num_evaluations, _build=build, names=parameters.entry_names()
    )


@unoptimized_jit
def _array_fields(minimum: Minimum, parameters: Parameters, data: Sequences) -> dict[str, Any]:
    """The arrays of a `ModelFit`. The covariance follows by the delta method:

        Cov(θ) = J H⁻¹ Jᵀ,   J = ∂θ/∂z

    where H is the observed information in the unconstrained coordinates z.
    """
    best, information, converged = minimum
    gradient_fault = first_fault((~best.is_finite(), Fault.GRADIENT_NOT_FINITE))
    status = record_fault(best.diagnostics.status, gradient_fault, -1)

    with jax.default_matmul_precision("highest"):
        points = jnp.stack([best.point, parameters.origin(best.point.dtype)])
        z, frames = jnp.split(points, [len(best.gradient)], axis=1)
        jacobian, start_jacobian = jax.vmap(jax.jacfwd(parameters.entries))(z, frames)
        entries = parameters.entries(z[0], frames[0])
        on_boundary, is_unidentified = _classify(
            minimum, parameters, entries, jacobian, start_jacobian
        )
        covariance = la.gram(jacobian @ information.axes)
    has_error = converged & ~on_boundary & ~is_unidentified
    covariance = jnp.where(has_error[:, None] & has_error[None], covariance, jnp.nan)

    # A simplex has one parameter fewer than it has entries, and a zero that stays zero has none.
    dtype = best.value.dtype
    num_parameters = jnp.linalg.matrix_rank(_normalize_rows(start_jacobian)).astype(dtype)
    num_steps = jnp.sum(data.scored_counts() > 0, dtype=dtype)
    numbers = {
        "_entries": entries,
        "covariance": covariance,
        "log_likelihood": -best.value,
        "aic": 2 * (num_parameters + best.value),
        "bic": nan_if(num_parameters * jnp.log(num_steps), num_steps == 0) + 2 * best.value,
    }
    numbers = nan_if(numbers, ~status.ok)
    return numbers | {
        "value": parameters.split(numbers["_entries"]),
        "standard_errors": parameters.split(jnp.sqrt(jnp.diagonal(covariance))),
        "converged": converged,
        "_num_parameters": num_parameters,
        "status": status,
        "_on_boundary": on_boundary,
        "_is_open": is_unidentified,
    }


def _classify(
    minimum: Minimum,
    parameters: Parameters,
    entries: Float[Array, " entries"],
    jacobian: Float[Array, "entries p"],
    start_jacobian: Float[Array, "entries p"],
) -> tuple[Bool[Array, " entries"], Bool[Array, " entries"]]:
    """For each entry, whether it lies on its boundary, and whether it is not identified."""
    best, information, converged = minimum
    z = best.point[: len(best.gradient)]
    is_constrained = parameters.is_constrained()
    has_effect = jnp.any(start_jacobian != 0, 0)

    def to_entries(flags: Bool[Array, " p"]) -> Bool[Array, " entries"]:
        unflagged = jnp.zeros(len(jacobian), bool)
        return unflagged.at[parameters.coordinate_indices()].set(flags & has_effect)

    # So far out, a constrained value may have been rounded to the very end of its range.
    is_saturated = information.is_flat & is_constrained & (jnp.abs(z) > 8)
    on_boundary = to_entries(information.tends_to_boundary | is_saturated)
    on_boundary |= _singular_entries(parameters, z, information.axes, entries, jacobian)
    # A zero that its constraint keeps at zero is on its boundary too.
    on_boundary |= jnp.all(start_jacobian == 0, 1)

    # An entry is not identified if it moves along a null direction, or with a flat coordinate.
    sensitivities = _normalize_rows(jacobian * information.conditional_errors[None])
    moves_freely = jnp.any(jnp.abs(sensitivities @ information.null_space) > 0.03, 1)
    is_flat_and_free = information.is_flat & ~is_constrained
    moves_freely |= jnp.any((jnp.abs(sensitivities) > 0.03) & is_flat_and_free[None], 1)
    is_unidentified = moves_freely | to_entries(information.is_flat & is_constrained)
    return on_boundary & converged, is_unidentified & ~on_boundary & converged


def _singular_entries(
    parameters: Parameters,
    z: Float[Array, " p"],
    axes: Float[Array, "p p"],
    entries: Float[Array, " entries"],
    jacobian: Float[Array, "entries p"],
) -> Bool[Array, " entries"]:
    """The entries that are on the boundary because a covariance is singular.

    It is so if an eigenvalue of its diagonal root is within a tenth of a standard error of 0. The
    boundary takes the row and the column of the least significant variance, and of any other
    within half a standard error of 0. The other entries are estimates at that rank.
    """
    is_zero = jnp.abs(z) <= 0.1 * jnp.linalg.norm(axes, axis=1)
    errors = jnp.linalg.norm(_normalize_rows(jacobian) @ axes, axis=1)
    scores = jnp.where(errors > 0, entries / jnp.max(jnp.abs(jacobian), 1) / errors, 0)
    entry_indices = jnp.asarray(parameters.coordinate_indices())
    flags = jnp.zeros(len(entries), bool)
    for indices in parameters.root_coordinates():
        diagonal = np.diagonal(indices, axis1=1, axis2=2)
        score = scores[entry_indices[diagonal]]
        is_weak = score <= jnp.maximum(jnp.min(score, 1, keepdims=True), 0.5)
        is_weak &= jnp.any(is_zero[diagonal], 1, keepdims=True)
        first = entry_indices[indices.min()]
        in_row_or_column = is_weak[:, :, None] | is_weak[:, None]
        flags = flags.at[first + np.arange(indices.size)].set(in_row_or_column.ravel())
    return flags


def _normalize_rows(matrix: Float[Array, "n p"]) -> Float[Array, "n p"]:
    """Each row divided by its largest magnitude, unless that is 0."""
    largest = jnp.max(jnp.abs(matrix), 1, keepdims=True)
    return matrix / jnp.where(largest > 0, largest, 1)
