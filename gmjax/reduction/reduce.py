"""Any reducer, applied to a mixture on its own."""

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .._checks import checks
from .._xla import random
from ..densities.gaussian_mixture import GaussianMixture, from_components, to_components
from .merge import Merge
from .reducer import AbstractReducer


def reduce_mixture(
    mixture: GaussianMixture,
    num_components: int,
    reducer: AbstractReducer = Merge(),
    *,
    key: PRNGKeyArray | None = None,
) -> GaussianMixture:
    """A mixture of at most `num_components` components; the same one if it is small enough."""
    checks.instance(mixture, GaussianMixture, "mixture", "a GaussianMixture")
    checks.instance(reducer, AbstractReducer, "reducer", "a reducer, such as gm.Merge()")
    size = checks.count(num_components, "num_components")
    if reducer.is_random and key is None:
        raise ValueError(f"{type(reducer).__name__} draws random numbers, so it needs a `key`.")
    if mixture.weights.shape[-1] <= size:
        return mixture
    return _reduce(mixture, size, reducer, None if key is None else random.as_seed(key))


@eqx.filter_jit
def _reduce(
    mixture: GaussianMixture, size: int, reducer: AbstractReducer, seed: random.Seed | None
) -> GaussianMixture:
    return from_components(reducer(to_components(mixture)[0], size, seed))
