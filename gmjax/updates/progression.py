"""The loop of a progressive update: sample, reweigh by a power of the likelihood, refit."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._checks import checks
from .._checks.status import Fault, first_fault
from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._linalg.weights import effective_size, normalize
from .._xla import loops, random
from ..densities.components import Components
from ..densities.dirac_mixture import Particles
from ..fitting.em import best_of_restarts
from ..fitting.em_step import em_step, least_width, widen
from ..models.forms import at_each_point
from ..sampling.componentwise import sample_components
from ..splitting.revive import revive
from .schedules import AbstractSchedule, FixedSchedule, Stage
from .stride import Stride

LogLikelihoods = Callable[[Float[Array, "d n"]], tuple[Float[Array, " n"], Int[Array, ""]]]
"""From points to their log-likelihoods and the code of any fault."""

_RESTARTS = 30
_RESCUES = 5
"""How many more refinements are tried while under a third of the samples are effective."""


def with_faults(log_likelihood: Callable) -> LogLikelihoods:
    """A user's function of one state, for many points."""

    def log_likelihoods(points: Array) -> tuple[Array, Array]:
        values = at_each_point(log_likelihood, points, "`log_likelihood`")
        return values, first_fault((~jnp.all(values < jnp.inf), Fault.LIKELIHOOD_NOT_FINITE))

    return log_likelihoods


def narrowest(mixture: Components) -> Float[Array, "d 1"]:
    """The least width that a component fitted to this mixture's samples may have."""
    return least_width(lax.stop_gradient(mixture), 100 * float(jnp.finfo(mixture.dtype).eps))


class Progress(NamedTuple):
    mixture: Components
    applied: Float[Array, ""]
    log_evidence: Float[Array, ""]
    exponents: Float[Array, " r"]
    num_steps: Int[Array, ""]
    passes_at_one: Int[Array, ""]
    effective_size: Float[Array, ""]
    code: Int[Array, ""]
    history: Components | None


class Progression(eqx.Module):
    """The settings of a progressive update. `progressive_update` describes them."""

    num_components: int = eqx.field(static=True)
    num_samples: int | None = eqx.field(static=True)
    schedule: AbstractSchedule
    exact_target: bool = eqx.field(static=True)
    revive: bool = eqx.field(static=True)
    em_steps: int = eqx.field(static=True)
    refinements: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        checks.count(self.num_components, "num_components")
        checks.count(1 if self.num_samples is None else self.num_samples, "num_samples")
        checks.count(self.em_steps, "em_steps")
        checks.count(self.refinements, "refinements", least=0)
        example = "a schedule, such as gm.EntropySchedule(0.97)"
        checks.instance(self.schedule, AbstractSchedule, "schedule", example)

    def total(self, dimension: int) -> int:
        """How many samples each step draws."""
        return self.num_samples or 40 * self.num_components * dimension

    def run(
        self,
        prior: Components,
        start: Components | None,
        log_likelihoods: LogLikelihoods,
        seed: random.Seed,
        keep_history: bool = False,
    ) -> Progress:
        """Update `prior`. `start` approximates it with the right number of components.

        Without a start, the first step samples the prior itself and fits from several starts.
        """
        dtype, limit = prior.dtype, self.schedule.max_steps
        passes = 1 + (self.refinements if self.exact_target else 0)
        width = narrowest(prior)
        zero, none = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
        code = first_fault((~self.schedule.is_valid(), Fault.INVALID_SCHEDULE))
        progress = Progress(
            prior, zero, zero, jnp.zeros(limit, dtype), none, none, zero, code, None
        )
        # What later steps are weighted against: a density, its exponent and its log evidence.
        anchor = (
            progress
            if isinstance(prior, Particles)
            else progress._replace(mixture=widen(prior, width))
        )
        if start is None:
            cloud = prior if isinstance(prior, Particles) else self._sample(prior, None)
            cloud, progress = self._reweigh(progress, cloud, log_likelihoods, None)
            fit = functools.partial(self._fit, cloud=cloud, width=width)
            best = best_of_restarts(fit, cloud, self.num_components, width, seed, _RESTARTS)
            progress = progress._replace(mixture=best[0])
            if isinstance(prior, Particles):
                # If its own points took the whole likelihood, refining could only lose detail.
                done = progress.passes_at_one * (passes + _RESCUES)
                progress = anchor = progress._replace(passes_at_one=done)
        else:
            progress = progress._replace(mixture=widen(start, width))
        if keep_history:
            progress = progress._replace(
                history=jax.tree.map(lambda x: jnp.stack([x] * limit), progress.mixture)
            )

        def is_below(progress: Progress, size: float) -> Bool[Array, ""]:
            return (progress.effective_size < max(size, prior.dimension + 1)) & (passes > 1)

        def unfinished(carry: tuple[Progress, Stride | None]) -> Bool[Array, ""]:
            progress = carry[0]
            may_go_on = (progress.num_steps < limit) | (progress.passes_at_one > 0)
            wanted = passes + _RESCUES * is_below(progress, self.total(prior.dimension) / 3)
            return (progress.passes_at_one < wanted) & may_go_on & (progress.code == 0)

        def step(carry: tuple[Progress, Stride | None]) -> tuple[Progress, Stride | None]:
            progress, stride = carry
            applied = progress.applied
            turn = random.derive(seed, progress.num_steps + progress.passes_at_one)
            if stride is not None:
                progress = self._leap(progress, stride)
            proposal = progress.mixture
            if self.exact_target:
                # Point sets have short tails, so fits to them would lag behind a moving target and
                # shrink. Wider ones keep up; the weights undo the widening.
                spread = jnp.where(
                    progress.passes_at_one > 0, 1, (1 + 1.5 / prior.dimension**0.5) ** 0.5
                )
                proposal = proposal.replace(factors=spread.astype(dtype) * proposal.factors)
            cloud = self._sample(proposal, turn)
            cloud, progress = self._reweigh(
                progress, cloud, log_likelihoods, (anchor, proposal) if self.exact_target else None
            )
            mixture = self._refit(progress.mixture, cloud, narrowest(progress.mixture))
            later = jnp.arange(limit) >= progress.num_steps - 1
            history = progress.history and jax.tree.map(
                lambda old, new: jnp.where(la.lift(later, old.ndim), new[None], old),
                progress.history,
                mixture,
            )
            progress = progress._replace(mixture=mixture, history=history)
            return progress, stride and stride.after(mixture, progress.applied - applied)

        may_leap = self.exact_target and not isinstance(self.schedule, FixedSchedule)
        carry = progress, Stride.start(widen(progress.mixture, width)) if may_leap else None
        progress = loops.bounded_while_loop(unfinished, step, carry, limit + passes + _RESCUES)[0]
        return progress._replace(
            code=first_fault(
                progress.code,
                (progress.passes_at_one == 0, Fault.STEP_LIMIT),
                (is_below(progress, 0), Fault.DEGENERATE),
            )
        )

    def _leap(self, progress: Progress, stride: Stride) -> Progress:
        """Go on along the last step's way, before any sample is drawn."""
        keeps_up = progress.effective_size > self.total(progress.mixture.dimension) / 10
        exponent, shift = stride.extended(jnp.where(keeps_up, 1.5, 0.5), 1 - progress.applied)
        mixture = progress.mixture
        return progress._replace(
            mixture=mixture.replace(means=wrap(mixture.means + shift, mixture.angles)),
            applied=progress.applied + exponent,
            exponents=progress.exponents.at[progress.num_steps].add(exponent, mode="drop"),
        )

    def _sample(self, mixture: Components, seed: random.Seed | None) -> Components:
        if seed is not None:
            # Each component's set is turned anew, so that no gap in it stays in one place.
            turns = jnp.linalg.qr(
                random.normal(
                    seed, (*mixture.batch_shape, *mixture.factors.shape[:2]), mixture.dtype
                )
            )[0]
            mixture = mixture.replace(factors=la.matmul(mixture.factors, la.batch_last(turns)))
        return sample_components(
            mixture, self.total(mixture.dimension), "equal" if self.exact_target else "proportional"
        )

    def _reweigh(
        self,
        progress: Progress,
        cloud: Components,
        log_likelihoods: LogLikelihoods,
        against: tuple[Progress, Components] | None,
    ) -> tuple[Components, Progress]:
        """The samples with one more power of the likelihood, and the bookkeeping for it.

        `against` is what the exact target is built on, and the density that the samples came from.
        """
        values, code = log_likelihoods(cloud.means)
        alive = (values > -jnp.inf) & (cloud.log_weights > -jnp.inf)
        top = jnp.max(jnp.where(alive, values, -jnp.inf))
        top = jnp.where(jnp.any(alive), top, 0)
        values = jnp.where(alive, values - top, 0)
        log_weights, log_evidence = cloud.log_weights, progress.log_evidence
        if against is not None:
            anchor, proposal = against
            owed = progress.applied - anchor.applied
            correction = anchor.mixture.log_prob(cloud.means) - proposal.log_prob(cloud.means)
            log_weights = log_weights + correction + owed * values
            log_evidence = anchor.log_evidence + owed * top
        log_weights, log_mass = normalize(jnp.where(alive, log_weights, -jnp.inf))
        done = progress.passes_at_one > 0
        stage = Stage(
            log_weights, values, jnp.where(done, 1, 1 - progress.applied), progress.num_steps
        )
        exponent, is_last = self.schedule.exponent(stage)
        exponent = jnp.where(done, 0, exponent)
        log_weights, log_gain = normalize(log_weights + exponent * values)
        return cloud.replace(log_weights=log_weights), progress._replace(
            applied=jnp.where(is_last | done, 1, progress.applied + exponent),
            log_evidence=log_evidence + log_mass + log_gain + exponent * top,
            exponents=progress.exponents.at[progress.num_steps].add(exponent, mode="drop"),
            num_steps=progress.num_steps + ~done,
            passes_at_one=progress.passes_at_one + (is_last | done),
            effective_size=effective_size(jnp.exp(log_weights)),
            code=first_fault(
                progress.code,
                code,
                (~jnp.any(alive), Fault.ZERO_LIKELIHOOD),
            ),
        )

    def _fit(self, start: Components, cloud: Components, width: Array) -> tuple[Components, Array]:
        """The mixture after a fixed number of EM iterations, and its score."""
        weights = jnp.exp(cloud.log_weights)
        # One sample's worth of a component's former covariance keeps it from collapsing.
        anchor = start.factors, 1 / effective_size(weights)

        def step(current: Components, _: None) -> tuple[Components, None]:
            return em_step(current, weights, cloud.means, width, anchor)[0], None

        fitted = loops.scan(step, start, length=self.em_steps if self.num_components > 1 else 1)[0]
        return fitted, em_step(fitted, weights, cloud.means, width)[1]

    def _refit(self, mixture: Components, cloud: Components, width: Array) -> Components:
        if not self.revive or self.num_components == 1:
            return self._fit(mixture, cloud, width)[0]
        starts = jax.tree.map(lambda *x: jnp.stack(x), mixture, widen(revive(mixture), width))
        fits, scores = jax.vmap(lambda start: self._fit(start, cloud, width))(starts)
        return jax.tree.map(lambda x: jnp.where(scores[1] > scores[0] + 1e-3, x[1], x[0]), fits)
