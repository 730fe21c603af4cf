"""The Bayes update by moments of Frisch and Hanebeck, for a one-dimensional state."""

from collections.abc import Callable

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
from ..densities.components import Components
from ..densities.em import widen
from ..densities.gaussian_mixture import GaussianMixture, to_components
from ..densities.moment_fit import check_sizes, fit_recurrence, recurrence_of_points
from ..densities.root_mixture import RootMixture
from ..densities.univariate import UnivariateMixture
from ..mixtures.split import resize
from ..models.functions import as_versioned
from .progressive import LogLikelihoods, Progression, narrowest, with_faults
from .schedules import EntropySchedule


class MomentResult(eqx.Module):
    """What `moment_update` returns. If it failed, the densities and the log evidence are NaN.

    Attributes:
        posterior: A Gaussian mixture of R (R + 1) / 2 components.
        root: The root mixture whose square it is.
        log_evidence: The log of the likelihood's mean under the prior.
        effective_size: The effective number of samples behind the moments.
        status: The first fault, if any.
    """

    posterior: GaussianMixture
    root: RootMixture
    log_evidence: Float[Array, ""]
    effective_size: Float[Array, ""]
    status: Status


def check_univariate(dimension: int, name: str, instead: str) -> None:
    if dimension != 1:
        raise ValueError(
            f"`{name}` has dimension {dimension}, but the method of moments is one-dimensional. "
            f"Use {instead}."
        )


class MomentMatching(eqx.Module):
    """The settings of an update by moments. `moment_update` describes them."""

    order: int = eqx.field(static=True)
    num_components: int = eqx.field(static=True)
    num_samples: int = eqx.field(static=True)
    spread: Float[Array, ""]
    parameter_kinds = {"spread": "at least 1"}

    def __init__(self, order: int, num_components: int, num_samples: int, spread: ArrayLike):
        check_sizes(checks.count(order, "order"), num_components, "order")
        self.order, self.num_components = order, num_components
        self.num_samples = checks.count(num_samples, "num_samples", least=4 * order)
        self.spread = checks.parameter(spread, "spread", low=1)

    def run(self, prior: Components, log_likelihoods: LogLikelihoods) -> MomentResult:
        # Everything happens around the prior's mean, with any angle unrolled there.
        angles = prior.angles
        origin = lax.stop_gradient(
            mean_and_deviations(jnp.exp(prior.log_weights), prior.means, angles)[0]
        )[:, None]
        width = narrowest(prior)
        prior = widen(
            Components(prior.log_weights, wrap(prior.means - origin, angles), prior.factors), width
        )

        def at_offsets(offsets: Array) -> tuple[Array, Array]:
            return log_likelihoods(wrap(origin + offsets, angles))

        first = self._weigh(prior, prior, at_offsets)
        weights = jnp.exp(first[1])
        # Too few samples carry the weight, or it leans on the outermost ones.
        is_poor = ~(effective_sample_size(weights) > self.num_samples / 10) | (
            weights[0] + weights[-1] > 4 / (self.num_samples * self.spread**8)
        )

        def refine() -> tuple[Array, Array, Array, Array]:
            search = Progression(4, None, EntropySchedule(0.95), True, True, 10, 0)
            found = search.run(prior, resize(prior, 4, 0.5), at_offsets, random.seed_or_fixed(None))
            *samples, code = self._weigh(prior, found.mixture, at_offsets)
            return samples[0], samples[1], samples[2], first_fault(found.code, code)

        x, log_weights, log_evidence, code = loops.cond(
            eqxi.unvmap_any(is_poor),
            lambda: loops.cond(is_poor, refine, lambda: first),
            lambda: first,
        )
        weights = jnp.exp(log_weights)
        mean, (deviations,) = mean_and_deviations(weights, x[None], ())
        scale = jnp.sqrt(jnp.sum(weights * deviations**2))
        shape = recurrence_of_points(weights, deviations / scale, self.order)
        # Beyond a kurtosis of skewness² + 400, which takes faint modes far out, fits often fail.
        shape = shape.at[1::2].min(3.0)
        fit = fit_recurrence(origin[0, 0] + mean[0], scale, shape, self.num_components, 100)
        size = effective_sample_size(weights)
        code = first_fault(code, (size < 3, Fault.DEGENERATE), fit.status.code)
        status = record_fault(success(), code, -1)
        means = wrap(fit.mixture.means.T, angles).T
        posterior = checks.altered(fit.mixture, means=means, angles=angles)
        return MomentResult(posterior, fit.root, log_evidence, size, status)

    def _weigh(
        self, prior: Components, proposal: Components, log_likelihoods: LogLikelihoods
    ) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, ""], Int[Array, ""]]:
        """Quantiles of the widened proposal, their log weights, the log evidence, any fault."""
        n, dtype = self.num_samples, prior.dtype
        proposal = proposal.replace(factors=self.spread.astype(dtype) * proposal.factors)
        line = UnivariateMixture(
            jnp.exp(proposal.log_weights), proposal.means[0], proposal.factors[0, 0]
        )
        x = line.quantile((jnp.arange(n, dtype=dtype) + 0.5) / n)[None]
        values, code = log_likelihoods(x)
        log_weights, log_sum = normalize(values + prior.log_prob(x) - proposal.log_prob(x))
        code = first_fault(code, (log_sum == -jnp.inf, Fault.ZERO_LIKELIHOOD))
        return x[0], log_weights, log_sum - jnp.log(jnp.asarray(n, dtype)), code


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
    """The smoothest mixture with the posterior's first moments, which come from quantile samples.

    If under a tenth of the samples are effective, or the weight lies on the outermost ones, a
    progressive update finds the posterior, and the samples are drawn again from that.

    Args:
        prior: A one-dimensional Gaussian mixture.
        log_likelihood: Maps one state of shape (1,) to a number, which may be −inf.
        order: How many moments are matched, from 2 to 8.
        num_components: Of the root mixture; see `fit_moments`.
        num_samples: The paper's L.
        spread: The samples come from components this many times as wide, and are weighted to
            undo that, so that they reach the tails. 1 is as published.
        throw: Whether to raise a `FilterError` on failure, or only report it in `status`.
    """
    checks.instance(prior, GaussianMixture, "prior", "a GaussianMixture")
    check_univariate(
        prior.means.shape[-1], "prior", "gm.progressive_update or gm.ProgressiveFilter"
    )
    settings = MomentMatching(order, num_components, num_samples, spread)
    result = _update(prior, as_versioned(log_likelihood, "log_likelihood"), settings)
    return throw_if_failed(result, result.status) if throw else result


@jit_on_mesh
def _update(
    prior: GaussianMixture, log_likelihood: Callable, settings: MomentMatching
) -> MomentResult:
    components, valid = to_components(prior)
    result = settings.run(components, with_faults(log_likelihood))
    code = first_fault((~valid, Fault.INVALID_PRIOR), result.status.code)
    result = eqx.tree_at(lambda r: r.status, result, record_fault(success(), code, -1))
    return nan_if(result, code != 0)
