"""The dynamics or the observation of one step, ready to act on many states at once."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from .._checks import checks
from .._linalg import linalg as la
from .._linalg.angles import wrap
from .._xla.fusion import stored
from .._xla.trigonometry import with_polynomials
from ..densities.components import Components
from ..densities.gaussian_mixture import (
    Factored,
    GaussianMixture,
    cast,
    factor_together,
    gaussian,
    to_components,
)
from .forms import AbstractNoisyFunction, Additive, as_covariance
from .inputs import fill_gaps
from .state_space import StateSpaceModel

_MAX_TURN = 3.0
"""How far a point may lie from its mean in an angle: just short of π, where it would alias."""


@dataclasses.dataclass(frozen=True)
class StepFunction:
    """A model function with its input filled in and its noise factored.

    Attributes:
        fn: Acts on one state or, if the noise is not additive, on a state and a noise stacked.
        state_angles: The coordinates of the state that wrap.
        angles: The outputs that wrap.
        valid: Whether the noise is a density.
        u: The input.
        held: Whether derivatives treat the place where `fn` is linearised as fixed.
    """

    fn: Callable[[Float[Array, " n"]], Float[Array, " m"]]
    noise: Components
    additive: bool
    state_angles: tuple[int, ...]
    angles: tuple[int, ...]
    valid: Bool[Array, ""]
    u: PyTree
    held: bool

    def __call__(self, points: Float[Array, "n *b"]) -> Float[Array, "m *b"]:
        fn = self.fn
        for _ in points.shape[1:]:
            fn = jax.vmap(fn, 1, 1)
        if points.ndim > 1:
            fn = with_polynomials(fn, points)
        # On many points, a model that is fused with its neighbours is several times slower.
        return stored(fn(stored(points))) if points.size >= 2**14 else fn(points)

    def deviations(
        self, means: Float[Array, "n *b"], offsets: Float[Array, "n p *#b"]
    ) -> tuple[Float[Array, "m *b"], Float[Array, "m p *b"]]:
        """The output at the mean, and how the outputs at the offsets differ from it."""
        shrink: Array | float = 1.0
        if self.state_angles:
            # Points of a very wide angle are drawn in, and their deviations scaled back up.
            turn = jnp.max(jnp.abs(offsets[np.array(self.state_angles)]), (0, 1), keepdims=True)
            shrink = _MAX_TURN / jnp.maximum(turn, _MAX_TURN)
        offsets = la.join([jnp.zeros_like(offsets[:, :1]), offsets * shrink], 1)
        outputs = self(means[:, None] + offsets)
        return outputs[:, 0], wrap(outputs[:, 1:] - outputs[:, :1], self.angles) / shrink

    def apply(self, states: Float[Array, "d *b"], noise: Float[Array, "q *b"]) -> Array:
        """The outputs for given values of the noise, angles not yet wrapped."""
        return self(states) + noise if self.additive else self(la.join([states, noise], 0))


def _prior(model: StateSpaceModel, dtype: DTypeLike) -> GaussianMixture:
    fields = {**vars(model.prior), "angles": model.dynamics.angles}
    return cast(checks.unchecked(GaussianMixture, **fields), dtype)


def prior_of(model: StateSpaceModel, dtype: DTypeLike) -> Factored:
    """The prior in working form, with the state's angles."""
    return to_components(_prior(model, dtype))


class _HeldModel(StateSpaceModel):
    """A model whose step functions are `held`."""


def prepare(
    model: StateSpaceModel, dtype: DTypeLike, held: bool = False
) -> tuple[StateSpaceModel, Factored]:
    """The model with its constant noises factored, so that no step does that; and `prior_of`."""
    forms: dict[str, Any] = {"dynamics": model.dynamics, "observation": model.observation}
    constant = [
        name
        for name, form in forms.items()
        if isinstance(form, AbstractNoisyFunction) and not callable(form.noise)
    ]
    noises = [_as_mixture(forms[name].noise, name, dtype) for name in constant]
    prior, *factored = factor_together([_prior(model, dtype), *noises])
    for name, noise in zip(constant, factored, strict=True):
        form = forms[name]
        forms[name] = eqx.tree_at(lambda f: f.noise, form, _for_form(form, form.noise, noise))
    kind = _HeldModel if held else StateSpaceModel
    return checks.unchecked(kind, **{**vars(model), **forms}), prior.triangular()


class _Variance(Factored):
    """An additive noise that was given as one number, and so fits an output of any size."""

    def widened(self, size: int) -> Factored:
        one = self.components
        means, identity = jnp.zeros((size, 1), one.dtype), jnp.eye(size, dtype=one.dtype)
        return Factored(
            one.replace(means=means, factors=one.factors * identity[..., None]), self.valid
        )


def _for_form(form: AbstractNoisyFunction, given: Any, noise: Factored) -> Factored:
    if not isinstance(form, Additive):
        return noise.triangular()
    is_number = noise.components.dimension == 1 and not isinstance(given, GaussianMixture)
    return _Variance(*noise) if is_number else noise


def dynamics_at(model: StateSpaceModel, u: PyTree, dtype: DTypeLike) -> StepFunction:
    size = model.prior.means.shape[-1]
    noise = _noise(model.dynamics, u, dtype, "dynamics")
    return _bind(model, "dynamics", u, noise, size, f"`prior` has dimension {size}")


def observation_at(
    model: StateSpaceModel, u: PyTree, dtype: DTypeLike, observed: Bool[Array, " m"] | None = None
) -> StepFunction:
    """The observation of one step. Outputs that are not `observed` are exactly zero."""
    form = model.observation
    assert isinstance(form, AbstractNoisyFunction)
    if observed is None:
        return _bind(model, "observation", u, _noise(form, u, dtype, "observation"), None, "")
    size, filled = len(observed), fill_gaps(u, observed)
    because = f"the `observations` have {size} entries a step"
    noise = _noise(form, filled, dtype, "observation", observed)
    step = _bind(model, "observation", filled, noise, size, because)
    components = step.noise
    if step.additive:
        components = components.replace(
            means=jnp.where(observed[:, None], components.means, 0),
            factors=jnp.where(observed[:, None, None], components.factors, 0),
        )
    return dataclasses.replace(
        step,
        fn=lambda x: jnp.where(observed, step.fn(x), 0),
        noise=components,
        valid=step.valid | ~jnp.any(observed),
    )


def reads_a_gap(
    model: StateSpaceModel, u: PyTree, observed: Bool[Array, " m"], state: Float[Array, " d"]
) -> Bool[Array, ""]:
    """Whether an entry that was observed depends on a NaN input, which `fill_gaps` would hide."""
    form = model.observation
    has_reals = any(map(eqx.is_inexact_array, jax.tree.leaves(u)))
    if len(observed) == 1 or not has_reals or not isinstance(form, AbstractNoisyFunction):
        return jnp.zeros((), bool)
    step = observation_at(model, u, state.dtype)
    spread = jnp.zeros(step.noise.dimension, state.dtype)
    if callable(form.noise):
        mixture = _as_mixture(form.noise(u), "observation", state.dtype)
        spread = jnp.sum(mixture.means + jnp.diagonal(mixture.covariances, 0, 1, 2), 0)
    return jnp.any(observed & jnp.isnan(lax.stop_gradient(step.apply(state, spread))))


def _as_mixture(noise: Any, name: str, dtype: DTypeLike) -> GaussianMixture:
    if not isinstance(noise, GaussianMixture):
        covariance = as_covariance(noise, f"{name}.noise")
        noise = gaussian(jnp.zeros(len(covariance), dtype), covariance)
    return cast(noise, dtype)


def _noise(
    form: AbstractNoisyFunction,
    u: PyTree,
    dtype: DTypeLike,
    name: str,
    observed: Bool[Array, " m"] | None = None,
) -> Factored:
    if isinstance(form.noise, Factored):
        return form.noise
    with jax.default_matmul_precision("highest"):
        given = form.noise(u) if callable(form.noise) else form.noise
        mixture = _as_mixture(given, name, dtype)
    additive = isinstance(form, Additive)
    if additive and observed is not None and mixture.means.shape[-1:] == observed.shape:
        # The rows of missing entries may come from filled inputs, and need not make sense.
        kept = jnp.where(observed[:, None] & observed[None], mixture.covariances, 0)
        mixture = eqx.tree_at(lambda m: m.covariances, mixture, kept)
    return _for_form(form, given, factor_together([mixture])[0])


def _bind(
    model: StateSpaceModel, name: str, u: PyTree, noise: Factored, size: int | None, why: str
) -> StepFunction:
    form, dimension = getattr(model, name), model.prior.means.shape[-1]
    if model._snapshot is not None:
        model._snapshot.check()
    additive, noise_size = isinstance(form, Additive), noise.components.dimension

    def fn(x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            y = form.fn(x, u) if additive else form.fn(x[:dimension], x[dimension:], u)
        return jnp.atleast_1d(jnp.asarray(y, x.dtype))

    argument = (dimension if additive else dimension + noise_size,)
    try:
        shape = jax.eval_shape(fn, jax.ShapeDtypeStruct(argument, noise.components.dtype)).shape
    except Exception as error:
        call = "fn(x, u)" if additive else f"fn(x, v, u) with v of shape ({noise_size},),"
        inputs = "None, as no `inputs` were given" if u is None else "one step of `inputs`"
        error.add_note(
            f"The `fn` of `{name}` was called as {call} with x of shape ({dimension},) "
            f"and u {inputs}."
        )
        raise
    if len(shape) != 1:
        raise ValueError(f"The `fn` of `{name}` must return a vector; got shape {shape}.")
    if size is not None and shape != (size,):
        raise ValueError(f"The `fn` of `{name}` returns shape {shape}, but {why}.")
    if isinstance(noise, _Variance):
        noise = noise.widened(shape[0])
    elif additive and shape != (noise_size,):
        raise ValueError(
            f"The `fn` of `{name}` returns shape {shape}, "
            f"but its `noise` has dimension {noise_size}."
        )
    checks.indices(form.angles, f"{name}.angles", shape[0])
    held = isinstance(model, _HeldModel)
    return StepFunction(
        fn, noise.components, additive, model.dynamics.angles, form.angles, noise.valid, u, held
    )
