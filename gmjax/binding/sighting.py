"""What one step observed: a row with gaps, or a scan in clutter."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks import checks
from .._checks.status import Fault, first_fault
from .._linalg.weights import log_sum, safe_log
from ..models.clutter import Cluttered
from ..models.state_space import StateSpaceModel
from .inputs import HARMLESS, fill_gaps


class Sighting(NamedTuple):
    """In clutter `y` has a row for each detection, and only an empty scan is not `observed`.

    Attributes:
        y: None if the observation is only being predicted.
        log_odds: In clutter, what each detection's log-likelihood is raised by: log P / λ.
        log_miss: The log-likelihood of not seeing the target.
    """

    y: Float[Array, "*j m"] | None
    observed: Bool[Array, " m"]
    log_odds: Float[Array, " j"] | None = None
    log_miss: Float[Array, ""] | float = 0.0

    def hypotheses(self, log_likelihoods: Float[Array, "j n"]) -> Float[Array, "j+1 n"]:
        """The log-likelihood of each detection's being the target's, and last of none's."""
        assert self.log_odds is not None
        odds = self.log_odds[:, None]
        seen = jnp.where(odds == -jnp.inf, -jnp.inf, log_likelihoods + odds)
        return jnp.concatenate([seen, jnp.full_like(seen[:1], self.log_miss)])

    def surprise(self, misfit: Float[Array, ""]) -> Float[Array, ""]:
        """A squared Mahalanobis distance as a standard normal number, after Wilson and Hilferty."""
        size = jnp.maximum(jnp.sum(self.observed, dtype=misfit.dtype), 1)
        return (jnp.cbrt(misfit / size) - 1 + 2 / (9 * size)) * jnp.sqrt(4.5 * size)

    def of_scan(self, log_likelihoods: Float[Array, "j n"]) -> Float[Array, " n"]:
        return log_sum(self.hypotheses(log_likelihoods), 0)


class Scan(NamedTuple):
    """Its unused rows repeat the first, where the user's functions are surely defined.

    Attributes:
        observed: For each entry, whether there is any detection.
        densities: Of the clutter at each detection; 1 for an unused row.
        code: What is wrong with it.
    """

    y: Float[Array, "j m"]
    present: Bool[Array, " j"]
    observed: Bool[Array, " m"]
    densities: Float[Array, " j"]
    code: Int[Array, ""]


def read_scan(form: Cluttered, y: Float[Array, "j m"], u: PyTree) -> Scan:
    known = ~jnp.isnan(y)
    present, is_infinite = jnp.all(known, 1), jnp.any(jnp.isinf(y))
    observed = jnp.broadcast_to(jnp.any(present), y.shape[1:])
    y = jnp.where(known, y, jnp.where(known[:1], y[:1], HARMLESS))
    densities = jnp.where(present, form._densities(y, fill_gaps(u, observed)), 1)
    code = first_fault(
        (is_infinite, Fault.INFINITE_OBSERVATION),
        (jnp.any(jnp.any(known, 1) & ~present), Fault.PARTIAL_DETECTION),
        (~jnp.all((densities >= 0) & (densities < jnp.inf)), Fault.INVALID_CLUTTER),
    )
    return Scan(y, present, observed, densities, code)


def sight(
    model: StateSpaceModel, y: Float[Array, "*j m"], u: PyTree
) -> tuple[Sighting, Int[Array, ""]]:
    """The sighting, and the code of what is wrong with it."""
    form = model._watched(model.observation)
    if not isinstance(form, Cluttered):
        code = first_fault((jnp.any(jnp.isinf(y)), Fault.INFINITE_OBSERVATION))
        return Sighting(y, ~jnp.isnan(y)), code
    y, present, observed, densities, code = read_scan(form, y, u)
    chance, certain = form._chance(u, y), densities == 0
    rivals = jnp.sum(certain) - certain
    log_odds = safe_log(chance) - jnp.log(jnp.where(certain, 1, densities))
    log_miss = jnp.where(jnp.any(certain), -jnp.inf, safe_log(1 - chance))
    # If the target cannot be missed, an empty scan was not taken.
    log_miss = jnp.where((chance == 1) & ~jnp.any(present), 0, log_miss)
    log_odds = jnp.where(present & (rivals == 0), log_odds, -jnp.inf)
    code = first_fault(code, (~checks.is_share(chance), Fault.INVALID_CLUTTER))
    return Sighting(y, observed, log_odds, log_miss), code
