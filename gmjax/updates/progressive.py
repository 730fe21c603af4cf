"""Following an outlier.

A step of a progressive update moves the density by about one standard deviation, since it only
reweighs samples. But weights against the exact target are right wherever the samples came from. So
once the density has left the prior behind, each step starts with a leap along the last one's way.

The loop of a progressive update: sample, reweigh by a power of the likelihood, refit.

The progressive Bayes update of Frisch and Hanebeck, for any likelihood.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._jax import checks, loops, random
from .._jax.jit import jit_on_mesh
from .._jax.status import Fault, Status, first_fault, nan_if, record_fault, success, throw_if_failed
from .._numerics import linalg as la
from .._numerics.angles import mean_and_deviations, wrap
from .._numerics.weights import effective_sample_size, normalize
from ..densities.components import Components
from ..densities.dirac_mixture import (
    DiracMixture,
    Mixture,
    Particles,
    check_mixture,
    locations,
    to_particles,
)
from ..densities.em import best_of_restarts, em_step, least_width, widen
from ..densities.gaussian_mixture import GaussianMixture, from_components, to_components
from ..densities.point_sets import check_total, sample_components
from ..mixtures.moment_matching import collapse
from ..mixtures.split import resize, revive
from ..models.functions import as_versioned, at_each_point
from .schedules import AbstractSchedule, EntropySchedule, FixedSchedule, Stage

_FAR = 8.0
"""How many of the start's standard deviations the mean must have moved before any leap."""


class Stride(NamedTuple):
    """The start as one Gaussian, the mean now, and the last step's shift and exponent."""

    origin: Components
    mean: Float[Array, "d 1"]
    shift: Float[Array, "d 1"]
    exponent: Float[Array, ""]

    @staticmethod
    def start(mixture: Components) -> "Stride":
        origin = collapse(lax.stop_gradient(mixture))
        return Stride(origin, origin.means, 0 * origin.means, jnp.zeros((), mixture.dtype))

    def after(self, mixture: Components, exponent: Float[Array, ""]) -> "Stride":
        mean = mean_and_deviations(jnp.exp(mixture.log_weights), mixture.means, mixture.angles)[0][
            :, None
        ]
        shift = wrap(mean - self.mean, mixture.angles)
        return lax.stop_gradient(Stride(self.origin, mean, shift, exponent))

    def extended(self, times: Array, remaining: Array) -> tuple[Array, Float[Array, "d 1"]]:
        """The exponent and shift of so many such steps, short of the end; none near the start."""
        origin = self.origin
        gap = wrap(self.mean - origin.means, origin.angles)
        distance = jnp.sum(
            la.solve_lower(la.without_zero_pivots(origin.factors), gap[:, None]) ** 2
        )
        most = 0.999 * lax.stop_gradient(remaining) / jnp.where(self.exponent > 0, self.exponent, 1)
        times = jnp.where(distance > _FAR**2, jnp.minimum(times.astype(most.dtype), most), 0)
        return times * self.exponent, times * self.shift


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
                lambda old, new: jnp.where(la.append_axes(later, old.ndim), new[None], old),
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
            effective_size=effective_sample_size(jnp.exp(log_weights)),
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
        anchor = start.factors, 1 / effective_sample_size(weights)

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


class ProgressiveResult(eqx.Module):
    """What `progressive_update` returns. If it failed, the posterior and log evidence are NaN.

    Attributes:
        posterior: The fitted Gaussian mixture.
        log_evidence: The log of the likelihood's mean under the prior.
        exponents: Each step's power of the likelihood, then zeros up to the schedule's limit.
        num_steps: How many steps there were, not counting refinements.
        effective_size: The effective sample size behind the last fit. If it is not several times
            the number of parameters, do not trust the posterior.
        intermediates: If asked for, the mixture after each step, stacked like `exponents`. The
            posterior fills the rows beyond `num_steps`.
        status: The first fault, and the step of the progression in which it came.
    """

    posterior: GaussianMixture
    log_evidence: Float[Array, ""]
    exponents: Float[Array, " r"]
    num_steps: Int[Array, ""]
    effective_size: Float[Array, ""]
    intermediates: GaussianMixture | None
    status: Status


def progressive_update(
    prior: Mixture,
    log_likelihood: Callable[[Float[Array, " d"]], ArrayLike],
    num_components: int = 5,
    num_samples: int | None = None,
    schedule: AbstractSchedule | None = None,
    key: PRNGKeyArray | None = None,
    *,
    exact_target: bool = True,
    revive: bool = True,
    refinements: int = 2,
    em_steps: int = 50,
    save_intermediates: bool = False,
    throw: bool = True,
) -> ProgressiveResult:
    """Bayes' rule in small steps, each of which samples, reweighs and refits a Gaussian mixture.

    As published: `exact_target=False, revive=False`. Gradients are reverse-mode only.

    Args:
        prior: A Gaussian or Dirac mixture.
        log_likelihood: Maps one state of shape (d,) to a number, which may be −inf.
        num_components: Of the posterior. 1 gives the progressive Gaussian filter.
        num_samples: Drawn in each step: by default 40 · d for each component, and at least d + 1.
        schedule: Chooses the steps' exponents; by default `EntropySchedule(0.97)`.
        key: Turns the deterministic point sets and chooses any restarts. It is optional.
        exact_target: Whether to weigh each step's samples against the prior itself, so that the
            errors of the fits do not add up. For a Dirac prior, the first fit stands in for it.
        revive: Whether each fit also tries merging two components and splitting a third.
        refinements: With `exact_target`, how many more times to sample and refit at the end.
        em_steps: The iterations of each fit.
        save_intermediates: Whether to keep the mixture after each step.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
    """
    check_mixture(prior, "prior")
    schedule = EntropySchedule() if schedule is None else schedule
    settings = Progression(
        num_components, num_samples, schedule, exact_target, revive, em_steps, refinements
    )
    count, dimension = locations(prior).shape[-2:]
    is_sampled = isinstance(prior, GaussianMixture) and not exact_target
    check_total(
        settings.total(dimension), max(num_components, count * is_sampled), dimension, "num_samples"
    )
    log_likelihood = as_versioned(log_likelihood, "log_likelihood")
    result = _update(prior, log_likelihood, settings, random.seed_or_fixed(key), save_intermediates)
    return throw_if_failed(result, result.status) if throw else result


@jit_on_mesh
def _update(
    prior: Mixture, log_likelihood: Callable, settings: Progression, seed: random.Seed, keep: bool
) -> ProgressiveResult:
    size, start = settings.num_components, None
    components, valid = (
        to_particles(prior) if isinstance(prior, DiracMixture) else to_components(prior)
    )
    if isinstance(prior, GaussianMixture) and (
        settings.exact_target or components.batch_shape == (size,)
    ):
        start = resize(components, size, 0.5)
    progress = settings.run(components, start, with_faults(log_likelihood), seed, keep)
    status = record_fault(success(), first_fault((~valid, Fault.INVALID_PRIOR)), 0)
    status = record_fault(status, progress.code, jnp.maximum(progress.num_steps - 1, 0))
    return ProgressiveResult(
        nan_if(from_components(progress.mixture), ~status.ok),
        nan_if(progress.log_evidence, ~status.ok),
        progress.exponents,
        progress.num_steps,
        progress.effective_size,
        None if progress.history is None else jax.vmap(from_components)(progress.history),
        status,
    )
