"""The iterated extended Kalman filter (IEKF) and iterated posterior linearisation (IPLF).

An ordinary update linearises the measurement function h about the prior N(m, P). An iterated one
linearises it about the latest posterior N(mᵢ, Pᵢ), and updates the same prior again:

    (Aᵢ, bᵢ, Ωᵢ) = the rule's linearisation of h under N(mᵢ, Pᵢ)
    Sᵢ = Aᵢ P Aᵢᵀ + Ωᵢ + R,   Kᵢ = P Aᵢᵀ Sᵢ⁻¹
    mᵢ₊₁ = m + Kᵢ (y − Aᵢ m − bᵢ),   Pᵢ₊₁ = P − Kᵢ Sᵢ Kᵢᵀ

With the Taylor rule this is Gauss-Newton (Bell and Cathey, "The iterated Kalman filter update as a
Gauss-Newton method"). With a sigma-point rule it is the IPLF (García-Fernández, Svensson, Morelande
and Särkkä, "Posterior linearization filter: principles and implementation using sigma points").
The damping and the line search here are heuristics of our own.

The code works in the prior's whitened coordinates: x = m + L ξ, where ξ has the prior N(0, I). It
returns only the last linearisation, with which the ordinary Kalman update is then made.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax import checks, loops
from .._numerics import linalg as la
from .._numerics.angles import wrap
from .._numerics.factors import triangularize
from ..models.bound_function import AbstractBoundFunction
from .rule import AbstractRule, Linearization, Linearized

_STEP_SIZES = 3.0 ** -np.arange(7)
"""The fractions of a step that the line search tries, longest first."""

_MERIT_SLACK = 0.5
"""How much a step may raise the merit. A regression's slope is no gradient, so it needs some."""


class _PosteriorIterate(NamedTuple):
    """The posterior so far, in the prior's whitened coordinates.

    Attributes:
        mean: ξᵢ, with mᵢ = m + L ξᵢ.
        factor: Uᵢ, with Pᵢ = (L Uᵢ) (L Uᵢ)ᵀ.
        noise: ηᵢ, the estimate of the whitened linearisation error and measurement noise.
        tangent_step: The state's part of the last tangential step, before it was shortened.
        step_size: The fraction of that which was taken.
        converged: Whether every component's last step was within the tolerance.
    """

    mean: Float[Array, "n *b"]
    factor: Float[Array, "n n *b"]
    noise: Float[Array, "e *b"]
    tangent_step: Float[Array, "n *b"]
    step_size: Float[Array, "*b"]
    converged: Bool[Array, ""]


class Iterated(AbstractRule):
    """A rule that, in an update, linearises again and again about the posterior that it gave.

    Around `Linearized` this is the iterated EKF (IEKF), which finds the posterior's mode. Around a
    sigma-point rule it is the iterated posterior linearisation filter (IPLF). Each update starts
    from the original prior, so the observation counts once. Steps are shortened where they would
    overshoot or oscillate. With one Gaussian, `run_smoother` iterates the whole pass in the same
    way.

    Args:
        rule: The rule to iterate. Predictions use it as it is.
        max_steps: The most linearisations; the last one is used, converged or not. 1 gives `rule`
            itself.
        tolerance: It stops at a step this short, in the posterior's standard deviations.
    """

    rule: AbstractRule
    max_steps: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(
        self, rule: AbstractRule = Linearized(), max_steps: int = 30, *, tolerance: float = 1e-4
    ):
        self.rule = checks.instance(rule, AbstractRule, "rule", "a rule, such as gm.Linearized()")
        self.max_steps = checks.count(max_steps, "max_steps")
        if np.ndim(checks.numeric(tolerance, "tolerance")) or not tolerance >= 0:
            raise ValueError(f"`tolerance` must not be negative, and one number; got {tolerance}.")
        self.tolerance = float(tolerance)

    @property
    def _is_taylor(self) -> bool:
        return self.rule._is_taylor

    def _num_points(self, dimension: int) -> int:
        return self.rule._num_points(dimension)

    def is_valid(self, dimension: int) -> Bool[Array, ""] | bool:
        return self.rule.is_valid(dimension)

    def _in_subspace(self, rank: int, dimension: int) -> AbstractRule:
        return self.rule._in_subspace(rank, dimension)

    def _linearize(
        self,
        fn: AbstractBoundFunction,
        means: Float[Array, "n *b"],
        factors: Float[Array, "n n *#b"],
    ) -> Linearization:
        return self.rule._linearize(fn, means, factors)

    def _linearize_posterior(
        self,
        fn: AbstractBoundFunction,
        means: Array,
        factors: Array,
        noise_means: Array,
        noise_factors: Array,
    ) -> Linearization | None:
        if not fn.is_update:
            return None
        y = fn.readings(means.ndim) - noise_means

        batch = jnp.broadcast_shapes(means.shape[1:], factors.shape[2:], y.shape[1:])
        zeros = jnp.zeros((len(means), *batch), means.dtype)
        identity = la.identity_like(factors) + zeros[None]
        shapes = jax.eval_shape(
            lambda: self.rule._linearize(fn, means + zeros, factors + zeros[None])
        )
        num_noises = shapes.residual.shape[1] + noise_factors.shape[1]
        start_mean, start_deviation = self._start(fn, means, factors, y)
        start = _PosteriorIterate(
            mean=zeros + start_mean,
            factor=start_deviation * identity,
            noise=jnp.zeros((num_noises, *batch), means.dtype),
            tangent_step=zeros,
            step_size=zeros[0],
            converged=jnp.zeros((), bool),
        )
        placeholder = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

        def step(carry: tuple[_PosteriorIterate, Linearization], _: None) -> tuple[tuple, None]:
            current = carry[0]

            def iterate() -> tuple[_PosteriorIterate, Linearization]:
                return self._iterate(fn, means, factors, y, noise_factors, current)

            return loops.cond(current.converged, lambda: carry, iterate), None

        (_, linearization), _ = loops.scan(step, (start, placeholder), length=self.max_steps)
        return linearization

    def _start(
        self, fn: AbstractBoundFunction, means: Array, factors: Array, y: Array
    ) -> tuple[Float[Array, "n *b"] | float, float]:
        """Return the first iterate's whitened mean and standard deviation: those of the prior."""
        return 0.0, 1.0

    def _iterate(
        self,
        fn: AbstractBoundFunction,
        means: Array,
        factors: Array,
        y: Array,
        noise_factors: Array,
        current: _PosteriorIterate,
    ) -> tuple[_PosteriorIterate, Linearization]:
        """Return the next iterate, and the linearisation about this one as a function of ξ.

        Stack the whitened state and noise as z = (ξ, η), which has the prior N(0, I). The
        linearised measurement is then a constraint on z, and the Kalman update is a projection:

            G z = v,   G = [Aᵢ L, √Ωᵢ, √R],   v = y − Aᵢ m − bᵢ      the innovation
            T Tᵀ = G Gᵀ = Sᵢ,   Q = T⁻¹ G                            Q has orthonormal rows
            z* = Qᵀ T⁻¹ v                                            the posterior mean
            I − Qᵀ Q                                                 its covariance, and a factor

        The Gauss-Newton step z* − zᵢ is the sum of a normal step Qᵀ T⁻¹ (v − G zᵢ), which meets the
        constraint, and a tangential step along it. Only the tangential step can oscillate, so only
        that is damped. A line search on their sum follows.
        """
        n = len(means)
        eps = float(jnp.finfo(means.dtype).eps)
        identity = la.identity_like(current.factor)
        point = means + la.matvec(factors, current.mean)
        if self._is_taylor:
            predicted, slope, residual = self.rule._linearize(fn, point, factors)
        else:
            posterior_factors = la.matmul(factors, current.factor)
            predicted, slope, residual = self.rule._linearize(fn, point, posterior_factors)
            slope = la.matmul(slope, la.inverse_lower(current.factor))  # From Aᵢ L Uᵢ to Aᵢ L.
        error = wrap(y - predicted, fn.angles)
        innovation = error + la.matvec(slope, current.mean)

        g = la.concatenate([slope, residual, noise_factors], 1)
        g_noise = g[:, n:]
        t = la.without_zero_pivots(triangularize(g, len(g)))
        q = la.solve_lower(t, g)
        z = la.concatenate([current.mean, current.noise], 0)
        violation = error - la.matvec(g_noise, current.noise)  # v − G zᵢ
        whitened = la.solve_lower(t, jnp.stack([innovation, violation], 1))
        z_star, normal_step = jnp.unstack(la.matmul(la.transpose(q), whitened), axis=1)
        tangent_step = z_star - z - normal_step

        # The state's rows of I − Qᵀ Q. The floor keeps the posterior under a noise-free sensor
        # wide enough for a regression.
        minus_qtq = -la.matmul(la.transpose(q[:, :n]), q)
        floor = eps ** (1 / 3) * identity
        factor = triangularize(
            la.concatenate([minus_qtq[:, :n] + identity, minus_qtq[:, n:], floor], 1)
        )

        def whitened_violations(z_trials: Array, state_offsets: Array) -> Array:
            _, deviations = fn.deviations(point, state_offsets)
            return la.solve_lower(t, error[:, None] - deviations - la.matmul(g_noise, z_trials[n:]))

        damping = secant_step_size(current.tangent_step, tangent_step[:n], current.step_size)
        step = normal_step + damping[None] * tangent_step
        step_size = _line_search(z, z_star, step, la.matvec(factors, step[:n]), whitened_violations)

        change = (z_star - z)[:n, None]
        if not self._is_taylor:
            change = la.concatenate([change, factor - current.factor], 1)
        tolerance = max(self.tolerance, 100 * eps)
        z_next = z + step_size[None] * step
        following = _PosteriorIterate(
            mean=z_next[:n],
            factor=factor,
            noise=z_next[n:],
            tangent_step=tangent_step[:n],
            step_size=step_size * damping,
            converged=~jnp.any(jnp.abs(la.solve_lower(factor, change)) > tolerance),
        )
        return following, Linearization(y - innovation, slope, residual)


def _line_search(
    z: Float[Array, "k *b"],
    z_star: Float[Array, "k *b"],
    step: Float[Array, "k *b"],
    state_step: Float[Array, "n *b"],
    whitened_violations: Callable[[Array, Array], Array],
) -> Float[Array, "*b"]:
    """Return the longest of `_STEP_SIZES` that hardly raises the merit, or else the shortest.

    The merit treats the noise as a variable, and the measurement as a constraint with an exact
    penalty. In the symbols of `Iterated._iterate`,

        merit(z) = ‖z‖² / 2 + 1.5 ‖z*‖ ‖T⁻¹ (y − h(x) − [√Ωᵢ, √R] η)‖

    where ‖z*‖ is the norm of the Lagrange multiplier, and h(x) is shifted to agree with the
    linearisation at mᵢ. Unlike the posterior's own density, this merit allows long steps around a
    sharp, curved ridge. `state_step` is what `step` does to x, and `whitened_violations` gives the
    last vector from the trial values of z and of x − mᵢ.
    """
    # The last trial is no step at all.
    sizes = la.append_axes(jnp.asarray(np.r_[_STEP_SIZES, 0], step.dtype), step.ndim)
    trials = z[:, None] + step[:, None] * sizes[None]
    violations = whitened_violations(trials, state_step[:, None] * sizes[None])
    penalty = 1.5 * jnp.sqrt(la.total(z_star**2))
    merits = la.total(trials**2) / 2 + penalty[None] * jnp.sqrt(la.total(violations**2))
    is_acceptable = merits[:-1] <= merits[-1:] + _MERIT_SLACK
    return lax.stop_gradient(jnp.max(jnp.where(is_acceptable, sizes[:-1], sizes[-2:-1]), 0))


def secant_step_size(
    previous: Float[Array, "n *b"], step: Float[Array, "n *b"], previous_size: Float[Array, "*b"]
) -> Float[Array, "*b"]:
    """Return the fraction of `step` to take, so that a fixed-point iteration does not oscillate.

    The iteration proposed p₀ = `previous`, took the fraction t₀ = `previous_size` of it, and then
    proposed p₁ = `step`. By the secant method, the proposal along p₀ would have vanished at

        t = t₀ ‖p₀‖² / (p₀ · (p₀ − p₁))

    The result is t, but at least 0.02. It is 1 if t is negative or above 1, or if p₀ is zero.
    """
    previous, step = lax.stop_gradient((previous, step))
    numerator = previous_size * jnp.sum(previous**2, 0)
    denominator = jnp.sum(previous * (previous - step), 0)
    size = numerator / jnp.where(denominator > 0, denominator, 1)
    return jnp.where(denominator > numerator, jnp.maximum(size, 0.02), 1)
