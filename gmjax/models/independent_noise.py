"""A noise in which each output has a mixture of its own."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import checks
from .._checks.precision import narrowed


class IndependentNoise(eqx.Module):
    """Independent outputs, of which the i-th has the density Σₖ wᵢₖ N(v; mᵢₖ, σ²ᵢₖ).

    It is a `noise`, or what a noise's function of u returns. As one `GaussianMixture`, m outputs
    would need Kᵐ terms. Each argument has shape (K,), for all outputs, or (m, K).

    Args:
        weights: Not negative. Each output's are scaled to sum to one.
        means: The terms' means.
        variances: Their variances, which may be 0.
    """

    weights: Float[Array, "*m k"]
    means: Float[Array, "*m k"]
    variances: Float[Array, "*m k"]
    parameter_kinds: ClassVar[dict[str, str]] = {"weights": "simplex", "variances": "positive"}

    def __init__(self, weights: Any, means: Any, variances: Any):
        dtype = checks.float_dtype(weights, means, variances)
        given = {"weights": weights, "means": means, "variances": variances}
        given = {name: checks.numeric(x, name) for name, x in given.items()}
        shapes = [x.shape for x in given.values()]
        if (
            any(len(shape) not in (1, 2) or 0 in shape for shape in shapes)
            or len({shape[-1] for shape in shapes}) > 1
            or len({shape[0] for shape in shapes if len(shape) == 2} - {1}) > 1
        ):
            raise ValueError(
                "`weights`, `means` and `variances` must each have shape (K,) or (m, K), for m "
                f"outputs of K terms; got {shapes[0]}, {shapes[1]} and {shapes[2]}."
            )
        weights = given["weights"] = checks.dusted_weights(given["weights"])
        if not checks.is_traced(weights):
            for index, row in enumerate(np.atleast_2d(weights)):
                checks.weights(row, f"weights[{index}]" if weights.ndim == 2 else "weights")
        checks.finite(given["means"], "means")
        checks.variances(given["variances"], "variances")
        weights, self.means, self.variances = (
            jnp.asarray(narrowed(x, dtype, name)) for name, x in given.items()
        )
        # By their sizes, so that a row of negative weights stays one.
        self.weights = weights / jnp.sum(jnp.abs(weights), -1, keepdims=True)

    @property
    def _size(self) -> int:
        """The number of outputs; 1 if all share one mixture."""
        return max(x.size // x.shape[-1] for x in (self.weights, self.means, self.variances))

    def _tables(self) -> tuple[Float[Array, "m k"], ...]:
        shape = self._size, self.weights.shape[-1]
        return tuple(jnp.broadcast_to(x, shape) for x in (self.weights, self.means, self.variances))
