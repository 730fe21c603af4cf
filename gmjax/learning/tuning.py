"""Tuning filters and models by gradient descent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from tqdm import tqdm

from .._jax import checks
from .._jax.loops import select
from .._jax.random import as_seed
from .._numerics import linalg as la
from .parameters import pick


class TuneResult(NamedTuple):
    """What `tune` returns.

    Attributes:
        value: The last candidate whose loss and gradient were finite.
        losses: The loss at each step; NaN where it or its gradient was not finite.
    """

    value: Any
    losses: Float[np.ndarray, " steps"]


def tune(
    loss: Callable[[Any, PRNGKeyArray], Float[Array, ""]],
    initial: Any,
    *,
    key: PRNGKeyArray,
    num_steps: int = 100,
    where: Callable[[Any], Any] | None = None,
    constraints: Any = None,
    learning_rate: float = 0.05,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = True,
    smoothing: float = 0.0,
) -> TuneResult:
    """Lower `loss(candidate, key)` by gradient steps, each with a new key.

    The library's own parameters keep their constraints by construction: a rho stays in [0, 1],
    exponents and weights on the simplex, and a covariance positive definite, or of the rank that it
    starts with. After a step that is not finite, tuning goes back halfway to the last good one.

    Args:
        loss: Returns one number. Run filters in it with `throw=False`, so that a failure is NaN.
        initial: Any pytree, such as a filter, a model, or a tuple of both.
        key: The source of the steps' keys.
        num_steps: How many steps.
        where: Picks the leaves or subtrees to tune, as for `equinox.tree_at`. By default, every
            real array; a Python float inside a module may be a setting, so it is only named.
        constraints: For your own parameters: a pytree prefix of `initial`, with "free",
            "positive", "share", "simplex" or "covariance" at each leaf, or None to leave it be.
        learning_rate: Of the default optimiser, Adam with a cosine decay, on gradients whose
            spikes are clipped.
        optimizer: Any optax optimiser, in its place.
        progress: Whether to show a progress bar.
        smoothing: If above 0, each gradient is a central difference along a random direction, about
            this far in the unconstrained parameters. It sees the jumps that derivatives miss, but
            is noisy unless the parameters are few.
    """
    smoothing = float(checks.parameter(smoothing, "smoothing", low=0))
    num_steps, _ = checks.count(num_steps, "num_steps"), as_seed(key)
    parameters = pick(initial, where, constraints)

    def candidate(free: list[Array]) -> Any:
        return parameters.tree(parameters.values(free))

    if optimizer is None:
        rates = optax.cosine_decay_schedule(learning_rate, num_steps, 0.05)
        optimizer = optax.chain(_tame_spikes(), optax.adam(rates, b2=0.99))

    update = optax.with_extra_args_support(optimizer).update

    @jax.jit
    def step(free: list, good: list, state: Any, index: Array) -> tuple:
        turn = jax.random.fold_in(key, index)

        def objective(free: list) -> Array:
            return loss(candidate(free), turn)

        if smoothing:
            value, slopes = _difference(objective, free, smoothing, jax.random.fold_in(turn, 2**31))
        else:
            value, slopes = jax.value_and_grad(objective)(free)
        # Line searches and adaptive steps need the loss as well as its gradient.
        extra = {"value": value, "grad": slopes, "value_fn": objective}
        updates, new_state = update(slopes, state, free, **extra)
        finite = la.all_finite(value, *slopes, *jax.tree.leaves(updates))
        onward = optax.apply_updates(free, updates), free, new_state, value
        back = [(a + b) / 2 for a, b in zip(free, good, strict=True)], good, state, jnp.nan
        return select(finite, onward, back)

    free = good = [jnp.zeros_like(start) for start in parameters.starts]
    state, losses = optimizer.init(free), np.empty(num_steps)
    for index in (bar := tqdm(range(num_steps), "tuning", disable=not progress)):
        free, good, state, losses[index] = step(free, good, state, index)
        bar.set_postfix(loss=f"{losses[index]:.6g}", refresh=False)
    if np.isnan(losses).all():
        raise ValueError("`loss` or its gradient was not finite at `initial`, in any step.")
    return TuneResult(candidate(good), losses)


def _difference(objective: Callable, free: list, width: float, key: PRNGKeyArray) -> tuple:
    """Unbiased estimates of the objective blurred by a Gaussian, and of that blur's gradient."""
    direction = optax.tree.random_like(key, free)

    def at(step: Array) -> Array:
        return objective(
            [x + step.astype(x.dtype) * d for x, d in zip(free, direction, strict=True)]
        )

    ahead, behind = jax.lax.map(at, jnp.array([width, -width]))
    slope = (ahead - behind) / (2 * width)
    return (ahead + behind) / 2, [slope.astype(d.dtype) * d for d in direction]


def _tame_spikes() -> optax.GradientTransformation:
    """Gradients in units of their typical recent size, and no larger than 2.

    A filter's gradient can be a million times its usual size, which would stall Adam for good.
    """

    def update(slopes: Any, typical: Array, params: Any = None) -> tuple[Any, Array]:
        size = optax.tree.norm(slopes).astype(typical.dtype) + 1e-20
        typical = jnp.where(typical == 0, size, typical**0.8 * size**0.2)
        unit = jnp.maximum(typical, size / 2)
        return jax.tree.map(lambda x: x / unit.astype(x.dtype), slopes), typical

    return optax.GradientTransformation(lambda _: jnp.zeros((), jnp.float32), update)
