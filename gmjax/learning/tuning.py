"""Tuning filters and models by stochastic gradient descent on any loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from tqdm import tqdm

from .._jax import checks
from .._jax.loops import select
from .._jax.random import as_seed
from .._jax.warnings import warn_the_caller
from .._numerics import linalg as la
from .parameters import call_with_parameters, select_parameters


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
    """Minimise `loss(candidate, key)` by stochastic gradient descent, with a new key each step.

    The library's own parameters keep their constraints by construction: a rho stays in [0, 1],
    exponents and weights on the simplex, and a covariance positive definite, or of the rank that it
    starts with. After a step that is not finite, tuning goes back halfway to the last good one.

    Args:
        loss: Returns one number. Run filters in it with `throw=False`, so that a failure is NaN.
        initial: Any pytree, such as a filter, a model, or a tuple of both.
        key: The source of the steps' keys.
        num_steps: The number of gradient steps.
        where: Picks the leaves or subtrees to tune, as for `equinox.tree_at`. By default, every
            real array; a Python float inside a module may be a setting, so it only gets a warning.
        constraints: For your own parameters: "free", "positive", "share" (a probability or a
            fraction), "simplex", "covariance", or a range such as (-1, 1) or (0, inf). Or a pytree
            of those, each for the part of `initial` in its place. What a dict leaves out, or gives
            None, is free unless its module declares a constraint.
        learning_rate: That of the default optimiser: Adam with a cosine decay, after adaptive
            gradient clipping.
        optimizer: Any optax optimiser, in its place.
        progress: Whether to show a progress bar.
        smoothing: If above 0, the standard deviation of a Gaussian smoothing of the loss, in the
            unconstrained parameters. Each gradient is then a central difference along a random
            direction. It sees the discontinuities that derivatives miss, but is noisy unless the
            parameters are few.
    """
    smoothing = float(checks.parameter(smoothing, "smoothing", low=0))
    num_steps = checks.count(num_steps, "num_steps")
    as_seed(key)  # Refuses what is not a key.
    checks.function(loss, "loss", "candidate, key")
    parameters = select_parameters(initial, where, constraints).checked(is_strict=False)
    for (is_held, message), is_given in zip(
        parameters.held_starts(), parameters.are_given, strict=True
    ):
        # A module's zeros are mostly its structure, unless they leave nothing to tune.
        if is_held.any() and (is_given or is_held.all()):
            warn_the_caller(message, UserWarning)
    if optimizer is None:
        checks.parameter(learning_rate, "learning_rate", low=0)
        schedule = optax.cosine_decay_schedule(learning_rate, num_steps, 0.05)
        optimizer = optax.chain(_clip_adaptively(), optax.adam(schedule, b2=0.99))
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "`optimizer` must be an optax optimiser, such as optax.adam(0.01); got "
            f"{optimizer!r:.80}."
        )
    update = optax.with_extra_args_support(optimizer).update

    def candidate(z: list[Array]) -> Any:
        return parameters.tree(parameters.constrain(z))

    @jax.jit
    def step(z: list, last_finite: list, state: Any, index: Array) -> tuple:
        step_key = jax.random.fold_in(key, index)

        def objective(z: list) -> Array:
            return _one_number(call_with_parameters(loss, "loss", candidate(z), step_key))

        if smoothing:
            direction_key = jax.random.fold_in(step_key, 2**31)
            value, gradient = _smoothed_value_and_grad(objective, z, smoothing, direction_key)
        else:
            value, gradient = jax.value_and_grad(objective)(z)
        # Line searches and adaptive steps need the loss as well as its gradient.
        extras = {"value": value, "grad": gradient, "value_fn": objective}
        updates, new_state = update(gradient, state, z, **extras)
        is_finite = la.all_finite(value, *gradient, *jax.tree.leaves(updates))
        stepped = optax.apply_updates(z, updates)
        halfway_back = [(a + b) / 2 for a, b in zip(z, last_finite, strict=True)]
        return select(
            is_finite, (stepped, z, new_state, value), (halfway_back, last_finite, state, jnp.nan)
        )

    z = [jnp.zeros_like(start) for start in parameters.starts]
    last_finite = z
    state = optimizer.init(z)
    losses = np.empty(num_steps)
    bar = tqdm(range(num_steps), "tuning", disable=not checks.flag(progress, "progress"))
    for index in bar:
        z, last_finite, state, losses[index] = step(z, last_finite, state, index)
        bar.set_postfix(loss=f"{losses[index]:.6g}", refresh=False)
    if np.isnan(losses).all():
        raise ValueError("`loss` or its gradient was not finite at `initial`, in any step.")
    return TuneResult(candidate(last_finite), losses)


def _one_number(value: Any) -> Float[Array, ""]:
    """What `loss` returned, if that is one real number."""
    is_number = eqx.is_array_like(value)
    if not is_number or np.size(value) != 1:
        got = f"{value.dtype}{list(value.shape)}" if eqx.is_array(value) else type(value).__name__
        raise TypeError(
            f"`loss` must return one real number, such as a sum or a negative log-likelihood; got "
            f"{got}."
        )
    return jnp.reshape(value, ()).astype(checks.float_dtype(value))


def _smoothed_value_and_grad(
    objective: Callable, z: list, std: float, key: PRNGKeyArray
) -> tuple[Float[Array, ""], list]:
    """Unbiased estimates of the Gaussian smoothing F(z) = E f(z + σ ε), and of its gradient.

        F(z)  ≈ (f(z + σ ε) + f(z − σ ε)) / 2
        ∇F(z) ≈ (f(z + σ ε) − f(z − σ ε)) ε / (2 σ)

    for one draw ε ~ N(0, I), with σ = `std` (Nesterov and Spokoiny, "Random gradient-free
    minimization of convex functions").
    """
    direction = optax.tree.random_like(key, z)

    def along(step: Array) -> Array:
        return objective([x + step.astype(x.dtype) * d for x, d in zip(z, direction, strict=True)])

    ahead, behind = jax.lax.map(along, jnp.array([std, -std]))
    slope = (ahead - behind) / (2 * std)
    return (ahead + behind) / 2, [slope.astype(d.dtype) * d for d in direction]


def _clip_adaptively() -> optax.GradientTransformation:
    """Divide each gradient g by the typical recent norm s, and clip the result to a norm of 2.

        s ← s^0.8 ‖g‖^0.2,   g ← g / max(s, ‖g‖ / 2)

    This is a heuristic. A filter's gradient can be a million times its usual size, which would
    stall Adam for good.
    """

    def update(gradient: Any, typical: Array, params: Any = None) -> tuple[Any, Array]:
        norm = optax.tree.norm(gradient).astype(typical.dtype) + 1e-20
        typical = jnp.where(typical == 0, norm, typical**0.8 * norm**0.2)
        divisor = jnp.maximum(typical, norm / 2)
        return jax.tree.map(lambda x: x / divisor.astype(x.dtype), gradient), typical

    return optax.GradientTransformation(lambda _: jnp.zeros((), jnp.float32), update)
