"""What a fit by maximum likelihood finds, in the user's own units."""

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
from .optimizer import Phase, Survey
from .parameters import Parameters


class ModelFit(eqx.Module):
    """What `fit_model` returns. It prints as a table.

    Attributes:
        value: The estimate, a pytree like `initial`.
        standard_errors: Another, with None for what was not fitted. An entry is NaN if it lies on
            its boundary or is not identified, and all are if the fit did not converge.
        covariance: Of the estimate's entries, in the order of `names`.
        log_likelihood: At the estimate.
        aic: 2 k − 2 `log_likelihood`, for k free numbers.
        bic: The same with log n for each 2 of k, where n scored steps observed something.
        converged: Whether this is a local maximum. It need not be the highest.
        status: The fault, if the filter failed at the start; the other results are then NaN.
        names: Of the fitted entries.
        num_evaluations: Of the gradient.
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
        """The names of the entries that the data leave open, alone or in a combination."""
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
        errors, width = np.sqrt(np.diagonal(self.covariance)), max(map(len, self.names))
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


def _unit_rows(a: Float[Array, "n p"]) -> Float[Array, "n p"]:
    largest = jnp.max(jnp.abs(a), 1, keepdims=True)
    return a / jnp.where(largest > 0, largest, 1)


def _flags(survey: Survey, parameters: Parameters, slopes: Array, is_used: Array) -> tuple:
    """For each entry, whether it is on its boundary, and whether it is left open."""
    found, point, places = survey.curvature, survey.best.point, parameters.places()
    # So far out, a bounded value may have been rounded to the very end.
    is_end = found.is_tail | (found.is_flat & parameters.is_bounded() & (jnp.abs(point) > 8))
    none = jnp.zeros(len(slopes), bool)
    on_boundary = none.at[places].set(is_end & is_used)
    reach = _unit_rows(slopes * found.widths[None])
    leaks = jnp.abs(reach @ found.nulls)
    is_open = jnp.any(leaks > 0.03, 1) | none.at[places].set(found.is_flat & is_used)
    # The upper triangle of a covariance has no coordinates, and goes with the lower.
    on_boundary, is_open = (
        jnp.concatenate(
            [
                (x + x.mT if kind == "covariance" and x.ndim > 1 else x).ravel() > 0
                for kind, x in zip(parameters.kinds, parameters.split(flags), strict=True)
            ]
        )
        for flags in (on_boundary, is_open)
    )
    return on_boundary, is_open


def result_of(survey: Survey, parameters: Parameters, data: Sequences, build: Callable) -> ModelFit:
    fields = _numbers(survey, parameters, data)
    fields["value"] = parameters.tree(fields["value"])
    fields["standard_errors"] = parameters.tree(fields["standard_errors"], only=True)
    return ModelFit(**fields, _build=build, names=parameters.entry_names())


@unoptimized_jit
def _numbers(survey: Survey, parameters: Parameters, data: Sequences) -> dict[str, Any]:
    best, converged = survey.best, survey.phase == Phase.CONVERGED
    unusable = first_fault((~best.is_finite(), Fault.GRADIENT_NOT_FINITE))
    status = record_fault(best.report.status, unusable, -1)
    with jax.default_matmul_precision("highest"):
        slopes, at_start = jax.vmap(jax.jacfwd(parameters.entries))(
            jnp.stack([best.point, 0 * best.point])
        )
        flags = _flags(survey, parameters, slopes, jnp.any(at_start != 0, 0))
        # A zero that its constraint keeps at zero is on its boundary too.
        on_boundary = (flags[0] | jnp.all(at_start == 0, 1)) & converged
        is_open = flags[1] & ~on_boundary & converged
        is_known = converged & ~on_boundary & ~is_open
        spread = la.gram(slopes @ survey.curvature.axes)
    covariance = jnp.where(is_known[:, None] & is_known[None], spread, jnp.nan)
    # A simplex has one free number fewer than it has entries, and a zero that stays zero has none.
    count = jnp.linalg.matrix_rank(_unit_rows(at_start)).astype(best.value.dtype)
    ys = data.observations
    is_seen = jnp.any(~jnp.isnan(ys), 1) if ys.ndim == 2 else True
    steps = jnp.sum(data.is_scored & is_seen, dtype=best.value.dtype)
    numbers = {
        "_entries": parameters.entries(best.point),
        "covariance": covariance,
        "log_likelihood": -best.value,
        "aic": 2 * (count + best.value),
        "bic": count * jnp.log(steps) + 2 * best.value,
    }
    numbers = nan_if(numbers, ~status.ok)
    return numbers | {
        "value": parameters.split(numbers["_entries"]),
        "standard_errors": parameters.split(jnp.sqrt(jnp.diagonal(covariance))),
        "converged": converged,
        "status": status,
        "num_evaluations": survey.num_samples,
        "_on_boundary": on_boundary,
        "_is_open": is_open,
    }
