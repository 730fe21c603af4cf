"""The negative log-likelihood of a model's parameters, and its gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._checks.accuracy import Unresolved
from .._checks.status import Status
from .._solvers.quasi_newton import Sample
from .._xla.random import Seed
from ..binding.derivatives import is_reverse_only
from ..binding.factoring import prepare
from ..running.driver import drive
from ..running.half_steps import init_step
from ..running.interface import AbstractFilter
from ..tracking.run import track
from ..tracking.tracker import AbstractTracker
from .parameters import Parameters
from .sequences import Sequences

_MOST_FORWARD = 16
"""Up to this many coordinates, derivatives are taken forwards. That compiles in a third of the
time, keeps no history, and gives each step's gradient, from which the Hessian is guessed."""


class Report(NamedTuple):
    """The first fault and its sequence, the first unresolved step, and what a tracker lacked."""

    status: Status
    sequence: Int[Array, ""]
    unresolved: Unresolved | None
    lacks: tuple


class Objective(eqx.Module):
    filter: AbstractFilter | AbstractTracker
    build: Callable
    parameters: Parameters
    data: Sequences
    seed: Seed | None

    def _run(self, model: Any) -> tuple[Float[Array, " t"], Status, Unresolved | None, tuple]:
        """Each step's log-likelihood and status, and the rest of the report."""
        rows, is_first = (*self.data[:2], None), self.data.is_first
        if isinstance(self.filter, AbstractTracker):
            _, (statuses, (scores, _, *lacks)) = track(
                self.filter, model, None, rows, lambda state, now, _: (state.status, now), is_first
            )
            return scores, statuses, None, tuple(map(jnp.any, lacks))
        model, prior = prepare(model, rows[0].dtype)
        totals, (scores, statuses) = drive(
            self.filter,
            model,
            init_step(self.filter, model, prior, self.seed),
            rows,
            self.seed,
            lambda now: (now.log_likelihood, now.after.status),
            is_first=is_first,
        )
        return scores, statuses, totals.unresolved, ()

    def _terms(self, point: Float[Array, " p"]) -> tuple[Float[Array, " t"], Report]:
        values = self.parameters.split(self.parameters.entries(point))
        scores, statuses, *rest = self._run(self.build(self.parameters.tree(values)))
        first = jnp.argmax(statuses.code != 0)
        status = jax.tree.map(lambda x: x[first], statuses)
        report = Report(status, jnp.asarray(self.data.owners)[first], *rest)  # type: ignore[arg-type]
        return jnp.where(self.data.is_scored, -scores, 0), report

    def __call__(self, point: Float[Array, " p"]) -> Sample:
        if (forward := self._forward(point)) is not None:
            slopes, (terms, report) = forward
            gradient, outer = slopes.sum(0), jnp.matmul(slopes.T, slopes, precision="highest")
        else:
            terms, pull, report = jax.vjp(self._terms, point, has_aux=True)
            (gradient,), outer = pull(jnp.ones_like(terms)), None
        value = jnp.where(report.status.ok, jnp.sum(terms), jnp.nan)
        return Sample(point, value, gradient, outer, report)

    def _forward(self, point: Float[Array, " p"]) -> tuple | None:
        """Each term's gradient, unless that is too costly or the model has only a reverse one."""

        def twice(point: Array) -> tuple:
            found = self._terms(point)
            return found[0], found

        if len(point) > _MOST_FORWARD:
            return None
        try:
            traced, shapes = jax.make_jaxpr(jax.jacfwd(twice, has_aux=True), return_shape=True)(
                point
            )
        except (NotImplementedError, TypeError, ValueError):
            return None  # Any other error is met again in reverse mode.
        if is_reverse_only(traced.jaxpr):
            return None
        leaves = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, point)
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
