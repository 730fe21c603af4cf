"""The progressive Bayes update, for any likelihood Λ.

Frisch and Hanebeck, "Progressive Bayesian Filtering with Coupled Gaussian and Dirac Mixtures",
2020. The likelihood is applied in powers γᵣ that sum to 1, so that no step leaves the weight on a
few samples. From the prior p, step r approximates the tempered posterior

    pᵣ(x) ∝ p(x) Λ(x)^Γᵣ,    Γᵣ = γ₁ + … + γᵣ

It draws deterministic samples xᵢ with weights aᵢ from the last step's Gaussian mixture, reweights
them, and fits the next mixture by expectation maximisation (EM). The new weights are

    wᵢ ∝ aᵢ Λ(xᵢ)^γᵣ                      as published
    wᵢ ∝ aᵢ p(xᵢ) Λ(xᵢ)^Γᵣ / q(xᵢ)        with `exact_target`, for samples from q

The second is importance sampling of pᵣ itself, so the errors of the fits do not add up. It is not
in the paper; nor are the heuristics that refine, extrapolate and revive.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._jax import checks, loops, random
from .._jax.jit import jit_on_mesh
from .._jax.status import Fault, Status, first_fault, nan_if, record_fault, success, throw_if_failed
from .._jax.warnings import AccuracyWarning, warn_the_caller
from .._numerics import linalg as la
from .._numerics.angles import mean_and_deviations, wrap
from .._numerics.weights import effective_sample_size, normalize
from ..densities.components import Components
from ..densities.dirac_mixture import (
    DiracMixture,
    Mixture,
    Particles,
    check_mixture,
    to_particles,
)
from ..densities.em import best_of_restarts, em_std_floor, em_step, widen
from ..densities.gaussian_mixture import GaussianMixture, from_components, to_components
from ..densities.point_sets import check_total, sample_components
from ..mixtures.moment_matching import collapse
from ..mixtures.split import merge_and_split, resize
from ..models.functions import as_versioned, at_each_point, call_function
from .schedules import AbstractSchedule, EntropySchedule, FixedSchedule, TemperingStep

LogLikelihoods = Callable[[Float[Array, "d n"]], tuple[Float[Array, " n"], Int[Array, ""]]]
"""Maps points to their log-likelihoods, and the code of any fault."""

_NUM_RESTARTS = 30
"""How many initial mixtures EM tries, if the first step is given none."""

_EXTRA_REFINEMENTS = 5
"""How many more refinements are tried while under a third of the samples are effective."""

_EXTRAPOLATION_DISTANCE = 8.0
"""The Mahalanobis distance that the mean must have moved before any step is extrapolated."""


class ProgressiveResult(eqx.Module):
    """What `progressive_update` returns. If it failed, the posterior and log evidence are NaN.

    Attributes:
        posterior: The fitted Gaussian mixture.
        log_evidence: The log marginal likelihood, log ∫ prior(x) Λ(x) dx for the likelihood Λ.
        exponents: Each step's power of the likelihood, then zeros up to the schedule's limit.
        num_steps: How many steps there were, not counting refinements.
        effective_size: The effective sample size behind the last fit. If it is not several times
            the number of parameters, do not trust the posterior. Below a fifth of one component's
            samples, there is an `AccuracyWarning`.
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
    """Apply Bayes' rule in small steps, each of which samples, reweights and refits a mixture.

    Step r applies the power γᵣ of the likelihood Λ to deterministic samples, and fits a Gaussian
    mixture to them by expectation maximisation (EM). The exponents sum to 1:

        posterior(x) ∝ prior(x) Λ(x)^γ₁ Λ(x)^γ₂ …

    The method of Frisch and Hanebeck, "Progressive Bayesian Filtering with Coupled Gaussian and
    Dirac Mixtures", is `exact_target=False, revive=False`. Gradients are reverse-mode only.

    Args:
        prior: A Gaussian or Dirac mixture.
        log_likelihood: Maps one state of shape (d,) to a number, which may be −inf.
        num_components: The posterior's number of components. 1 gives the progressive Gaussian
            filter.
        num_samples: How many each step draws: by default 40 · d for each component, and at least
            d + 1.
        schedule: Chooses the steps' exponents; by default `EntropySchedule(0.97)`.
        key: Rotates the deterministic point sets, and chooses any restarts of EM. It is optional.
        exact_target: Whether to give each step's samples importance weights against the prior
            itself, so that the errors of the fits do not add up. For a Dirac prior, the first fit
            stands in for it.
        revive: Whether each fit also tries a split-and-merge move: it merges two components, and
            splits the heaviest.
        refinements: With `exact_target`, how many more times to sample and refit at the end.
        em_steps: The iterations of each fit.
        save_intermediates: Whether to keep the mixture after each step.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
    """
    check_mixture(prior, "prior")
    settings = Progression(
        num_components=num_components,
        num_samples=num_samples,
        schedule=EntropySchedule() if schedule is None else schedule,
        exact_target=exact_target,
        revive=revive,
        em_steps=em_steps,
        refinements=refinements,
    )
    num_prior_components, dimension = prior._coordinates.shape[-2:]
    most_sampled = num_components
    if isinstance(prior, GaussianMixture) and not exact_target:
        # The first step samples the prior's own components.
        most_sampled = max(num_components, num_prior_components)
    check_total(settings.samples_per_step(dimension), most_sampled, dimension, "num_samples")
    checks.function(log_likelihood, "log_likelihood", "x")
    log_likelihood = as_versioned(log_likelihood, "log_likelihood")
    keep_history = checks.flag(save_intermediates, "save_intermediates")
    result = _update(prior, log_likelihood, settings, random.seed_or_fixed(key), keep_history)
    # A Dirac prior's own points may be few, and are all that there is to know.
    if isinstance(prior, GaussianMixture):
        num_samples = settings.samples_per_step(dimension)
        warn_if_unresolved(result.effective_size, num_samples, num_components, result.status)
    return throw_if_failed(result, result.status) if checks.flag(throw, "throw") else result


@jit_on_mesh
def _update(
    prior: Mixture,
    log_likelihood: Callable,
    settings: "Progression",
    seed: random.Seed,
    keep_history: bool,
) -> ProgressiveResult:
    components: Components
    start = None
    if isinstance(prior, DiracMixture):
        components, is_valid = to_particles(prior)
    else:
        components, is_valid = to_components(prior)
        if settings.exact_target or components.batch_shape == (settings.num_components,):
            start = resize(components, settings.num_components, 0.5)
    progress = settings.run(components, start, batch_likelihood(log_likelihood), seed, keep_history)
    status = record_fault(success(), first_fault((~is_valid, Fault.INVALID_PRIOR)), 0)
    status = record_fault(status, progress.code, jnp.maximum(progress.num_steps - 1, 0))
    history = progress.history
    return ProgressiveResult(
        posterior=nan_if(from_components(progress.mixture), ~status.ok),
        log_evidence=nan_if(progress.log_evidence, ~status.ok),
        exponents=progress.exponents,
        num_steps=progress.num_steps,
        effective_size=progress.effective_size,
        intermediates=None if history is None else jax.vmap(from_components)(history),
        status=status,
    )


def batch_likelihood(log_likelihood: Callable) -> LogLikelihoods:
    """Return a user's function of one state as one of many points, which also reports faults."""
    name = "`log_likelihood`"

    def log_likelihoods(points: Array) -> tuple[Array, Array]:
        values = at_each_point(lambda x: call_function(log_likelihood, name, x=x), points, name)
        return values, first_fault((~jnp.all(values < jnp.inf), Fault.LIKELIHOOD_NOT_FINITE))

    return log_likelihoods


def sample_shortage(effective_size: Any, num_samples: int, num_components: int) -> Any:
    """Return a fifth of one component's samples, over the effective sample size.

    Above 1 the update counts as unresolved: its samples came from a density unlike the posterior.
    """
    return num_samples / (5 * num_components) / effective_size


def warn_if_unresolved(
    effective_size: Float[Array, ""], num_samples: int, num_components: int, status: Status
) -> None:
    """Warn of a single update that succeeded with a `sample_shortage`, unless it is traced."""
    if checks.is_traced((effective_size, status)) or int(status.code):
        return
    size = float(effective_size)
    if sample_shortage(size, num_samples, num_components) > 1:
        warn_the_caller(
            f"The update is unresolved: only {size:.2g} of its {num_samples} samples are "
            "effective, so the posterior and the log evidence may be wrong. Raise "
            "`num_components` and `num_samples`, and compare.",
            AccuracyWarning,
        )


def std_floor(mixture: Components) -> Float[Array, "d 1"]:
    """Return the least standard deviations of a component fitted to this mixture's samples."""
    return em_std_floor(lax.stop_gradient(mixture), 100 * float(jnp.finfo(mixture.dtype).eps))


class Progress(NamedTuple):
    """The state of a progressive update between two steps.

    Attributes:
        mixture: The approximation of p Λ^Γ, normalised.
        total_exponent: Γ.
        log_evidence: The estimate of log ∫ p Λ^Γ dx.
        exponents: Each step's γ, and then zeros.
        num_steps: The steps so far, not counting refinements.
        num_final_fits: The fits made at Γ = 1: that of the last step, and then the refinements.
        effective_size: The effective sample size behind `mixture`.
        code: The first fault.
        history: The mixture after each step, if that is kept.
    """

    mixture: Components
    total_exponent: Float[Array, ""]
    log_evidence: Float[Array, ""]
    exponents: Float[Array, " r"]
    num_steps: Int[Array, ""]
    num_final_fits: Int[Array, ""]
    effective_size: Float[Array, ""]
    code: Int[Array, ""]
    history: Components | None


class _Extrapolation(NamedTuple):
    """The last step's motion, which is continued so as to follow an outlying measurement.

    A step only reweights samples, so it moves the density by about one standard deviation. But
    weights against the exact target are right wherever the samples came from. So once the density
    has left the prior behind, each step starts by extrapolating the last one. This is a heuristic.

    Attributes:
        origin: The mixture from which the steps began, as one Gaussian.
        mean: The mean of the current mixture.
        shift: How far the last step moved the mean.
        exponent: The last step's γ.
    """

    origin: Components
    mean: Float[Array, "d 1"]
    shift: Float[Array, "d 1"]
    exponent: Float[Array, ""]

    @staticmethod
    def start(mixture: Components) -> "_Extrapolation":
        origin = collapse(lax.stop_gradient(mixture))
        return _Extrapolation(origin, origin.means, 0 * origin.means, jnp.zeros((), mixture.dtype))

    def after_step(self, mixture: Components, exponent: Float[Array, ""]) -> "_Extrapolation":
        weights = jnp.exp(mixture.log_weights)
        mean = mean_and_deviations(weights, mixture.means, mixture.angles)[0][:, None]
        shift = wrap(mean - self.mean, mixture.angles)
        return lax.stop_gradient(_Extrapolation(self.origin, mean, shift, exponent))

    def apply(self, progress: Progress, num_samples: int) -> Progress:
        """Advance the means and Γ by a multiple of the last step, before any sample is drawn.

        The multiple is 1.5 while over a tenth of the samples are effective, and otherwise 0.5. It
        is 0 near the origin, and always stops short of Γ = 1.
        """
        origin = self.origin
        displacement = wrap(self.mean - origin.means, origin.angles)
        whitened = la.solve_lower(la.without_zero_pivots(origin.factors), displacement[:, None])
        is_far = jnp.sum(whitened**2) > _EXTRAPOLATION_DISTANCE**2
        remaining = lax.stop_gradient(1 - progress.total_exponent)
        limit = 0.999 * remaining / jnp.where(self.exponent > 0, self.exponent, 1)
        multiple = jnp.where(progress.effective_size > num_samples / 10, 1.5, 0.5)
        multiple = jnp.where(is_far, jnp.minimum(multiple.astype(limit.dtype), limit), 0)

        exponent = multiple * self.exponent
        mixture = progress.mixture
        means = wrap(mixture.means + multiple * self.shift, mixture.angles)
        return progress._replace(
            mixture=mixture.replace(means=means),
            total_exponent=progress.total_exponent + exponent,
            exponents=progress.exponents.at[progress.num_steps].add(exponent, mode="drop"),
        )


_LoopState = tuple[Progress, _Extrapolation | None]


class Progression(eqx.Module):
    """The loop of a progressive update, with the settings that `progressive_update` describes."""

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
        checks.flag(self.exact_target, "exact_target")
        checks.flag(self.revive, "revive")
        checks.count(self.em_steps, "em_steps")
        checks.count(self.refinements, "refinements", least=0)
        example = "a schedule, such as gm.EntropySchedule(0.97)"
        checks.instance(self.schedule, AbstractSchedule, "schedule", example)

    def samples_per_step(self, dimension: int) -> int:
        """Return how many samples each step draws."""
        return self.num_samples or 40 * self.num_components * dimension

    def run(
        self,
        prior: Components,
        start: Components | None,
        log_likelihoods: LogLikelihoods,
        seed: random.Seed,
        keep_history: bool = False,
    ) -> Progress:
        """Update `prior`, and return the state after the last step.

        `start` approximates the prior with `num_components` components. Without it, the first step
        samples the prior itself, and fits from several initial mixtures.
        """
        max_steps = self.schedule.max_steps
        num_samples = self.samples_per_step(prior.dimension)
        final_fits = 1 + (self.refinements if self.exact_target else 0)
        max_final_fits = final_fits + _EXTRA_REFINEMENTS
        min_stds = std_floor(prior)
        progress = self._initial_progress(prior)

        # The exact target is `reference.mixture` times the power of Λ that has been applied since.
        reference = progress
        if not isinstance(prior, Particles):
            reference = reference._replace(mixture=widen(prior, min_stds))
        if start is not None:
            progress = progress._replace(mixture=widen(start, min_stds))
        else:
            progress = self._first_step(progress, log_likelihoods, min_stds, seed)
            if isinstance(prior, Particles):
                # If its own points took the whole likelihood, refining could only lose detail.
                num_final_fits = progress.num_final_fits * max_final_fits
                progress = progress._replace(num_final_fits=num_final_fits)
                # Points have no density, so the first fit stands in for them.
                reference = progress
        if keep_history:
            history = jax.tree.map(lambda x: jnp.stack([x] * max_steps), progress.mixture)
            progress = progress._replace(history=history)

        def has_too_few_samples(progress: Progress, wanted: float) -> Bool[Array, ""]:
            """Only an update that refines can act on its effective sample size."""
            return (progress.effective_size < max(wanted, prior.dimension + 1)) & (final_fits > 1)

        def should_continue(state: _LoopState) -> Bool[Array, ""]:
            progress, _ = state
            has_steps_left = (progress.num_steps < max_steps) | (progress.num_final_fits > 0)
            extra_fits = _EXTRA_REFINEMENTS * has_too_few_samples(progress, num_samples / 3)
            needs_fit = progress.num_final_fits < final_fits + extra_fits
            return needs_fit & has_steps_left & (progress.code == 0)

        def step(state: _LoopState) -> _LoopState:
            before, extrapolation = state
            step_seed = random.derive(seed, before.num_steps + before.num_final_fits)
            if extrapolation is None:
                return self._step(before, reference, log_likelihoods, step_seed), None
            extrapolated = extrapolation.apply(before, num_samples)
            after = self._step(extrapolated, reference, log_likelihoods, step_seed)
            exponent = after.total_exponent - before.total_exponent
            return after, extrapolation.after_step(after.mixture, exponent)

        extrapolation = None
        if self.exact_target and not isinstance(self.schedule, FixedSchedule):
            extrapolation = _Extrapolation.start(widen(progress.mixture, min_stds))
        progress, _ = loops.bounded_while_loop(
            should_continue, step, (progress, extrapolation), max_steps + max_final_fits
        )
        code = first_fault(
            progress.code,
            (progress.num_final_fits == 0, Fault.STEP_LIMIT),
            (has_too_few_samples(progress, 0), Fault.DEGENERATE),
        )
        return progress._replace(code=code)

    def _initial_progress(self, prior: Components) -> Progress:
        zero = jnp.zeros((), prior.dtype)
        zero_count = jnp.zeros((), jnp.int32)
        return Progress(
            mixture=prior,
            total_exponent=zero,
            log_evidence=zero,
            exponents=jnp.zeros(self.schedule.max_steps, prior.dtype),
            num_steps=zero_count,
            num_final_fits=zero_count,
            effective_size=zero,
            code=first_fault((~self.schedule.is_valid(), Fault.INVALID_SCHEDULE)),
            history=None,
        )

    def _first_step(
        self,
        progress: Progress,
        log_likelihoods: LogLikelihoods,
        min_stds: Float[Array, "d 1"],
        seed: random.Seed,
    ) -> Progress:
        """Reweight the prior's own points or samples, and keep the best of several EM fits."""
        prior = progress.mixture
        samples = prior if isinstance(prior, Particles) else self._sample(prior, None)
        samples, progress = self._reweight(progress, samples, log_likelihoods, None)
        fit = functools.partial(self._fit, samples=samples, min_stds=min_stds)
        best = best_of_restarts(fit, samples, self.num_components, min_stds, seed, _NUM_RESTARTS)
        return progress._replace(mixture=best[0])

    def _step(
        self,
        progress: Progress,
        reference: Progress,
        log_likelihoods: LogLikelihoods,
        seed: random.Seed,
    ) -> Progress:
        """Sample, reweight and refit once. At Γ = 1 this is a refinement."""
        proposal = progress.mixture
        importance = None
        if self.exact_target:
            # Point sets have short tails, so fits to them would lag behind a moving target and
            # shrink. Wider ones keep up, and the importance weights undo the widening.
            scale = (1 + 1.5 / proposal.dimension**0.5) ** 0.5
            widening = jnp.where(progress.num_final_fits > 0, 1, scale).astype(proposal.dtype)
            proposal = proposal.replace(factors=widening * proposal.factors)
            importance = (reference, proposal)
        samples = self._sample(proposal, seed)
        samples, progress = self._reweight(progress, samples, log_likelihoods, importance)
        mixture = self._refit(progress.mixture, samples, std_floor(progress.mixture))
        if progress.history is None:
            return progress._replace(mixture=mixture)

        # The mixture fills this step's row and all later ones.
        is_overwritten = jnp.arange(self.schedule.max_steps) >= progress.num_steps - 1

        def overwrite(rows: Array, new: Array) -> Array:
            return jnp.where(la.append_axes(is_overwritten, rows.ndim), new[None], rows)

        history = jax.tree.map(overwrite, progress.history, mixture)
        return progress._replace(mixture=mixture, history=history)

    def _sample(self, mixture: Components, seed: random.Seed | None) -> Components:
        """Return deterministic samples of a mixture. A seed rotates each component's point set."""
        if seed is not None:
            # With a new rotation in each step, no hole in a point set stays in one place.
            shape = (*mixture.batch_shape, *mixture.factors.shape[:2])
            rotations = jnp.linalg.qr(random.normal(seed, shape, mixture.dtype))[0]
            mixture = mixture.replace(factors=la.matmul(mixture.factors, la.batch_last(rotations)))
        return sample_components(
            mixture,
            self.samples_per_step(mixture.dimension),
            "equal" if self.exact_target else "proportional",
        )

    def _reweight(
        self,
        progress: Progress,
        samples: Components,
        log_likelihoods: LogLikelihoods,
        importance: tuple[Progress, Components] | None,
    ) -> tuple[Components, Progress]:
        """Return the samples weighted by one more power of the likelihood, and the new state.

        For the exact target, `importance` holds its reference and the proposal q. The weights are
        then first multiplied by p_ref Λ^(Γ − Γ_ref) / q, and the evidence starts from that of the
        reference.
        """
        values, code = log_likelihoods(samples.means)
        is_possible = (values > -jnp.inf) & (samples.log_weights > -jnp.inf)
        peak = jnp.max(jnp.where(is_possible, values, -jnp.inf))
        peak = jnp.where(jnp.any(is_possible), peak, 0)
        values = jnp.where(is_possible, values - peak, 0)

        log_weights = samples.log_weights
        log_evidence = progress.log_evidence
        if importance is not None:
            reference, proposal = importance
            since_reference = progress.total_exponent - reference.total_exponent
            log_ratio = reference.mixture.log_prob(samples.means) - proposal.log_prob(samples.means)
            log_weights = log_weights + log_ratio + since_reference * values
            log_evidence = reference.log_evidence + since_reference * peak
        log_weights, log_sum_before = normalize(jnp.where(is_possible, log_weights, -jnp.inf))

        is_refinement = progress.num_final_fits > 0
        remaining = jnp.where(is_refinement, 1, 1 - progress.total_exponent)
        exponent, is_last = self.schedule.exponent(
            TemperingStep(log_weights, values, remaining, progress.num_steps)
        )
        exponent = jnp.where(is_refinement, 0, exponent)
        log_weights, log_sum_after = normalize(log_weights + exponent * values)

        is_final = is_last | is_refinement
        progress = progress._replace(
            total_exponent=jnp.where(is_final, 1, progress.total_exponent + exponent),
            log_evidence=log_evidence + log_sum_before + log_sum_after + exponent * peak,
            exponents=progress.exponents.at[progress.num_steps].add(exponent, mode="drop"),
            num_steps=progress.num_steps + ~is_refinement,
            num_final_fits=progress.num_final_fits + is_final,
            effective_size=effective_sample_size(jnp.exp(log_weights)),
            code=first_fault(progress.code, code, (~jnp.any(is_possible), Fault.ZERO_LIKELIHOOD)),
        )
        return samples.replace(log_weights=log_weights), progress

    def _fit(
        self, start: Components, samples: Components, min_stds: Float[Array, "d 1"]
    ) -> tuple[Components, Float[Array, ""]]:
        """Return the mixture after `em_steps` of EM, and the samples' mean log density under it."""
        weights = jnp.exp(samples.log_weights)
        # One sample's worth of a component's former covariance keeps it from collapsing.
        covariance_prior = (start.factors, 1 / effective_sample_size(weights))

        def iterate(mixture: Components, _: None) -> tuple[Components, None]:
            return em_step(mixture, weights, samples.means, min_stds, covariance_prior)[0], None

        num_iterations = self.em_steps if self.num_components > 1 else 1
        fitted, _ = loops.scan(iterate, start, length=num_iterations)
        return fitted, em_step(fitted, weights, samples.means, min_stds)[1]

    def _refit(
        self, mixture: Components, samples: Components, min_stds: Float[Array, "d 1"]
    ) -> Components:
        """Return the EM fit from `mixture`, or from its split-and-merge move if that is better."""
        if not self.revive or self.num_components == 1:
            return self._fit(mixture, samples, min_stds)[0]
        revived = widen(merge_and_split(mixture), min_stds)
        starts = jax.tree.map(lambda *x: jnp.stack(x), mixture, revived)
        fits, log_densities = jax.vmap(lambda start: self._fit(start, samples, min_stds))(starts)
        is_revived_better = log_densities[1] > log_densities[0] + 1e-3
        return jax.tree.map(lambda x: jnp.where(is_revived_better, x[1], x[0]), fits)
