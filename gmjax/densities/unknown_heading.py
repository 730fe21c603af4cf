"""A prior whose heading is unknown, as a mixture that is even around the circle."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax import checks
from .._numerics import linalg as la
from .base import check_single
from .components import Components
from .gaussian_mixture import GaussianMixture, from_components, to_components
from .spaces.groups import SO2, SO3
from .spaces.manifold import rotations_in, unit
from .spaces.space import Space

_WIDTH = 0.5
"""A component's standard deviation over the spacing. The density then ripples by 1.4%."""


def with_unknown_heading(
    prior: GaussianMixture,
    part: str | int | None,
    num_components: int,
    axis: Any = (0, 0, 1),
) -> GaussianMixture:
    """The prior with nothing known of one rotation's heading: its angle about an axis of the world.

    Each component becomes K = `num_components` of equal weight, with the rotations

        Rₖ = Exp(2π k / K · axis) R,   k = 0 … K − 1

    and a standard deviation of π / K in the heading. What the prior said of the heading, and of its
    correlation with the rest, is dropped. The tilt and all else keep their means and covariance.

    Args:
        prior: A `GaussianMixture`. The rotation must map the body's frame to the world's.
        part: The name of the part that is the rotation, or that holds it as a pose does. A nested
            one is named as in "body.R". None if the state is one part. For a state that is a
            plain vector, the index of the angle.
        num_components: K. Eight is enough for a filter that linearises.
        axis: The vertical, in the world's frame. A rotation in the plane ignores it.
    """
    check_single(prior, GaussianMixture, "prior", may_be_named=True)
    count = checks.count(num_components, "num_components", least=2)
    axis = checks.numeric(axis, "axis")
    checks.shape(axis, (3,), "axis")
    checks.finite(axis, "axis")
    if not checks.is_traced(axis) and not np.any(axis):
        raise ValueError("`axis` must not be zero.")
    if prior._space.is_named:
        index = _index_of(prior._space, part)
    else:
        (index,) = checks.indices(part, "part", prior._dimension)
        prior = checks.altered(prior, angles=tuple(dict.fromkeys((*prior.angles, index))))
    return _spread(prior, index, count, jnp.asarray(axis, prior._dtype))


def _index_of(space: Space, name: Any) -> int:
    """Return the position of the part with this name, which must hold one rotation."""
    paths = [keys for keys, _ in jax.tree.leaves_with_path(space.tangent_slices())]
    names = [jax.tree_util.keystr(keys, simple=True, separator=".") or None for keys in paths]
    name = None if name is None else str(name)
    if name not in names:
        raise ValueError(f"`part` must be one of {names}; got {name!r}.")
    index = names.index(name)
    part = space.parts[index]
    rotations = rotations_in(part.unflatten(np.zeros(part.num_coordinates)))
    if len(rotations) != 1 or not isinstance(rotations[0], SO2 | SO3):
        raise TypeError(
            f"`part` must be a gm.SO2 or a gm.SO3, or hold one; but {name!r} is {part.describe()}."
        )
    return index


@eqx.filter_jit
def _spread(
    prior: GaussianMixture, index: int, count: int, axis: Float[Array, "3"]
) -> GaussianMixture:
    """With h for the heading's gradient, and a for the tangent of a turn about the axis,

        Lₖ = Tₖ [(I − a hᵀ) L,  a π / K]

    where Tₖ is the Jacobian of the turn by 2π k / K.
    """
    components = to_components(prior).components
    space = components.space
    axis = unit(axis)

    def rotation_of(state: Any) -> Any:
        return rotations_in(space.structure.flatten_up_to(state)[index])[0]

    def turned(x: Array, angle: Array) -> Array:
        if not space.is_named:
            return x.at[index].add(angle)
        state = space.unflatten(x)
        rotation = rotation_of(state)
        turn = SO2(angle) if isinstance(rotation, SO2) else SO3.exp(angle * axis)
        return space.flatten(eqx.tree_at(rotation_of, state, turn @ rotation))

    def heading(x: Array, origin: Array) -> Array:
        if not space.is_named:
            return x[index]
        change = rotation_of(space.unflatten(x)) @ rotation_of(space.unflatten(origin)).inverse()
        return change.log()[0] if isinstance(change, SO2) else jnp.sum(change.log() * axis)

    def component(mean: Array, factor: Array, angle: Array) -> tuple[Array, Array]:
        end = turned(mean, angle)

        def error(noise: Array) -> Array:
            x = space.plus(mean, la.matvec(factor, noise[1:]))
            change = _WIDTH * math.tau / count * noise[0] - (heading(x, mean) - heading(mean, mean))
            return space.minus(turned(x, angle + change), end)

        return space.wrap(end), jax.jacfwd(error)(jnp.zeros(len(factor) + 1, factor.dtype))

    angles = jnp.asarray(np.arange(count) * math.tau / count, components.dtype)
    around = jax.vmap(component, (None, None, 0), -1)
    means, factors = jax.vmap(around, (-1, -1, None), -1)(
        components.means, components.factors, angles
    )
    log_weights = components.log_weights[None] - math.log(count)
    return from_components(Components(log_weights, means, factors, space).flatten())
