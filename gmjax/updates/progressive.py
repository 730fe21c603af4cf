"""The progressive Bayes update of Frisch and Hanebeck, for any likelihood."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._checks.status import Fault, Status, first_fault, record, spoil, success, throw_if_failed
from .._xla import random
from .._xla.meshes import jit_on_mesh
from ..densities.dirac_mixture import DiracMixture, to_particles
from ..densities.either import Mixture, check_mixture, locations
from ..densities.gaussian_mixture import GaussianMixture, from_components, to_components
from ..models.forms import as_current
from ..sampling.componentwise import check_total
from ..splitting.resize import resize
from .progression import Progression, with_faults
from .schedules import AbstractSchedule, EntropySchedule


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
    log_likelihood = as_current(log_likelihood, "log_likelihood")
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
    status = record(success(), first_fault((~valid, Fault.INVALID_PRIOR)), 0)
    status = record(status, progress.code, jnp.maximum(progress.num_steps - 1, 0))
    return ProgressiveResult(
        spoil(from_components(progress.mixture), ~status.ok),
        spoil(progress.log_evidence, ~status.ok),
        progress.exponents,
        progress.num_steps,
        progress.effective_size,
        None if progress.history is None else jax.vmap(from_components)(progress.history),
        status,
    )
