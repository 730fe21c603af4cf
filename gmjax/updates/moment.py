"""The Bayes update by the method of moments, for a one-dimensional state.

Frisch and Hanebeck, "Gaussian Mixture Particle Filter Step based on Method of Moments". For the
prior p, the likelihood Λ, and a proposal q with the distribution function F:

    xᵢ = F⁻¹((i − ½) / L),    i = 1 … L          deterministic samples
    wᵢ ∝ Λ(xᵢ) p(xᵢ) / q(xᵢ)                     importance weights
    Eₖ = Σᵢ wᵢ xᵢᵏ,           k = 1 … order      the posterior's moments

The posterior is the Gaussian mixture of least Fisher information that has these moments. The paper
takes q = p. Here q is a widened prior or, if that samples the posterior poorly, a widened estimate
of the posterior. Raw moments lose digits, so they are passed on as the mean, the standard deviation
and the recurrence coefficients of the samples' orthogonal polynomials.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax import checks, loops, random
from .._jax.jit import jit_on_mesh
from .._jax.status import Fault, Status, first_fault, nan_if, record_fault, success, throw_if_failed
from .._numerics.angles import mean_and_deviations, wrap
from .._numerics.weights import effective_sample_size, normalize
from ..densities.base import check_single
from ..densities.components import Components
from ..densities.em import widen
from ..densities.gaussian_mixture import GaussianMixture, to_components
from ..densities.moment_fit import check_sizes, fit_recurrence, recurrence_of_points
from ..densities.root_mixture import RootMixture
from ..densities.univariate import UnivariateMixture
from ..mixtures.split import resize
from ..models.functions import as_versioned
from .progressive import (
    LogLikelihoods,
    Progression,
    batch_likelihood,
    std_floor,
    warn_if_unresolved,
)
from .schedules import EntropySchedule


class MomentResult(eqx.Module):
    """What `moment_update` returns. If it failed, the densities and the log evidence are NaN.

    Attributes:
        posterior: A Gaussian mixture of R (R + 1) / 2 components, for R = `num_components`.
        root: The root mixture whose square it is.
        log_evidence: The log marginal likelihood, log ∫ prior(x) Λ(x) dx for the likelihood Λ.
        effective_size: The effective sample size behind the moments.
        status: The first fault, if any.
    """

    posterior: GaussianMixture
    root: RootMixture
    log_evidence: Float[Array, ""]
    effective_size: Float[Array, ""]
    status: Status


def moment_update(
    prior: GaussianMixture,
    log_likelihood: Callable[[Float[Array, "1"]], ArrayLike],
    order: int = 4,
    num_components: int = 3,
    num_samples: int = 256,
    *,
    spread: ArrayLike = 2.0,
    throw: bool = True,
) -> MomentResult:
    """Return the smoothest Gaussian mixture that has the first moments of the posterior.

    The moments are those of the prior's quantiles, weighted by the likelihood, and smoothest means
    of least Fisher information (Frisch and Hanebeck, "Gaussian Mixture Particle Filter Step based
    on Method of Moments"). If under a tenth of the samples are effective, or the weight lies on the
    outermost ones, a progressive update locates the posterior, and the samples are drawn from that.

    Args:
        prior: A one-dimensional Gaussian mixture.
        log_likelihood: Maps one state of shape (1,) to a number, which may be −inf.
        order: How many moments are matched, from 2 to 8.
        num_components: The root mixture's number of components; see `fit_moments`.
        num_samples: The number of quantiles, the paper's L.
        spread: The samples come from components with this many times the standard deviation, so
            that they reach the tails. Importance weights undo that. 1 is as published.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
    """
    check_single(prior, GaussianMixture, "prior")
    check_univariate(
        prior.means.shape[-1], "prior", "gm.progressive_update or gm.ProgressiveFilter"
    )
    checks.function(log_likelihood, "log_likelihood", "x")
    settings = MomentMatching(order, num_components, num_samples, spread)
    result = _update(prior, as_versioned(log_likelihood, "log_likelihood"), settings)
    size = len(result.posterior.weights)
    warn_if_unresolved(result.effective_size, num_samples, size, result.status)
    return throw_if_failed(result, result.status) if checks.flag(throw, "throw") else result


@jit_on_mesh
def _update(
    prior: GaussianMixture, log_likelihood: Callable, settings: "MomentMatching"
) -> MomentResult:
    components, is_valid = to_components(prior)
    result = settings.run(components, batch_likelihood(log_likelihood))
    code = first_fault((~is_valid, Fault.INVALID_PRIOR), result.status.code)
    result = eqx.tree_at(lambda r: r.status, result, record_fault(success(), code, -1))
    return nan_if(result, code != 0)


def check_univariate(dimension: int, name: str, instead: str) -> None:
    """Raise unless the argument `name` is one-dimensional. `instead` names what to use if not."""
    if dimension != 1:
        raise ValueError(
            f"`{name}` has dimension {dimension}, but the method of moments is one-dimensional. "
            f"Use {instead}."
        )


class _WeightedQuantiles(NamedTuple):
    """The samples xᵢ, their normalised log weights, the log evidence, and the code of any fault."""

    points: Float[Array, " n"]
    log_weights: Float[Array, " n"]
    log_evidence: Float[Array, ""]
    code: Int[Array, ""]


class MomentMatching(eqx.Module):
    """The update by the method of moments, with the settings that `moment_update` describes."""

    order: int = eqx.field(static=True)
    num_components: int = eqx.field(static=True)
    num_samples: int = eqx.field(static=True)
    spread: Float[Array, ""]
    parameter_kinds = {"spread": "at least 1"}

    def __init__(self, order: int, num_components: int, num_samples: int, spread: ArrayLike):
        check_sizes(checks.count(order, "order"), num_components, "order")
        self.order = order
        self.num_components = num_components
        self.num_samples = checks.count(num_samples, "num_samples", least=4 * order)
        self.spread = checks.parameter(spread, "spread", low=1)

    def run(self, prior: Components, log_likelihoods: LogLikelihoods) -> MomentResult:
        """Update `prior`. A failure is reported in the status, and leaves the rest unmasked."""
        # The work is done in offsets from the prior's mean, with any angle unwrapped around it.
        angles = prior.angles
        prior_mean, _ = mean_and_deviations(jnp.exp(prior.log_weights), prior.means, angles)
        origin = lax.stop_gradient(prior_mean)[:, None]
        centered = Components(prior.log_weights, wrap(prior.means - origin, angles), prior.factors)
        centered = widen(centered, std_floor(prior))

        def at_offsets(offsets: Array) -> tuple[Array, Array]:
            return log_likelihoods(wrap(origin + offsets, angles))

        samples = self._sample_posterior(centered, at_offsets)
        weights = jnp.exp(samples.log_weights)
        mean, (deviations,) = mean_and_deviations(weights, samples.points[None], ())
        std = jnp.sqrt(jnp.sum(weights * deviations**2))
        recurrence = recurrence_of_points(weights, deviations / std, self.order)
        # Beyond a kurtosis of skewness² + 400, which takes faint modes far out, fits often fail.
        recurrence = recurrence.at[1::2].min(3.0)
        fit = fit_recurrence(origin[0, 0] + mean[0], std, recurrence, self.num_components, 100)

        effective_size = effective_sample_size(weights)
        code = first_fault(samples.code, (effective_size < 3, Fault.DEGENERATE), fit.status.code)
        means = wrap(fit.mixture.means.T, angles).T
        return MomentResult(
            posterior=checks.altered(fit.mixture, means=means, angles=angles),
            root=fit.root,
            log_evidence=samples.log_evidence,
            effective_size=effective_size,
            status=record_fault(success(), code, -1),
        )

    def _sample_posterior(
        self, prior: Components, log_likelihoods: LogLikelihoods
    ) -> _WeightedQuantiles:
        """Return weighted samples of the posterior, with the prior as the proposal if that works.

        The test of that, and the second proposal from a progressive update, are heuristics.
        """
        from_prior = self._importance_sample(prior, prior, log_likelihoods)
        weights = jnp.exp(from_prior.log_weights)
        has_few_effective = ~(effective_sample_size(weights) > self.num_samples / 10)
        is_at_edge = weights[0] + weights[-1] > 4 / (self.num_samples * self.spread**8)
        is_poor = has_few_effective | is_at_edge

        def from_progressive_update() -> _WeightedQuantiles:
            progression = Progression(
                num_components=4,
                num_samples=None,
                schedule=EntropySchedule(0.95),
                exact_target=True,
                revive=True,
                em_steps=10,
                refinements=0,
            )
            start = resize(prior, progression.num_components, 0.5)
            progress = progression.run(prior, start, log_likelihoods, random.seed_or_fixed(None))
            samples = self._importance_sample(prior, progress.mixture, log_likelihoods)
            return samples._replace(code=first_fault(progress.code, samples.code))

        # Under `vmap`, the outer branch skips the progressive update if no member needs it.
        return loops.cond(
            eqxi.unvmap_any(is_poor),
            lambda: loops.cond(is_poor, from_progressive_update, lambda: from_prior),
            lambda: from_prior,
        )

    def _importance_sample(
        self, prior: Components, proposal: Components, log_likelihoods: LogLikelihoods
    ) -> _WeightedQuantiles:
        """Return the quantiles of the proposal, once widened by `spread`, weighted by Λ p / q."""
        n = self.num_samples
        dtype = prior.dtype
        proposal = proposal.replace(factors=self.spread.astype(dtype) * proposal.factors)
        univariate = UnivariateMixture(
            jnp.exp(proposal.log_weights), proposal.means[0], proposal.factors[0, 0]
        )
        x = univariate.quantile((jnp.arange(n, dtype=dtype) + 0.5) / n)[None]
        values, code = log_likelihoods(x)
        log_weights, log_sum = normalize(values + prior.log_prob(x) - proposal.log_prob(x))
        return _WeightedQuantiles(
            points=x[0],
            log_weights=log_weights,
            log_evidence=log_sum - jnp.log(jnp.asarray(n, dtype)),
            code=first_fault(code, (log_sum == -jnp.inf, Fault.ZERO_LIKELIHOOD)),
        )
