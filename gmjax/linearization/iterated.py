"""Fitting an update's line to the posterior, and not to the prior."""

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

_LADDER = 3.0 ** -np.arange(7)
"""The shares of a step that are tried, longest first."""

_SLACK = 0.5
"""How much a step may raise the merit. A regression's line is no gradient, so it needs some."""


class _Guess(NamedTuple):
    """In the prior's whitened coordinates: the posterior so far, the noise, and the last move."""

    centre: Float[Array, "n *b"]
    shape: Float[Array, "n n *b"]
    noise: Float[Array, "e *b"]
    step: Float[Array, "n *b"]
    share: Float[Array, "*b"]
    is_settled: Bool[Array, ""]


class Iterated(AbstractRule):
    """A rule that, in an update, is fitted again and again to the posterior that it gave.

    Each update starts from the original prior, so the observation counts once. Around `Linearized`
    this is the iterated EKF, which finds the posterior's mode. Around a sigma-point rule it is the
    iterated posterior linearisation filter. Steps are shortened where they would overshoot or
    oscillate. With one Gaussian, `run_smoother` iterates the whole pass in the same way.

    Args:
        rule: The rule to iterate. Predictions use it as it is.
        max_steps: The most fits; the last one is used, settled or not. 1 gives `rule` itself.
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
        if not tolerance >= 0:
            raise ValueError(f"`tolerance` must not be negative; got {tolerance}.")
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
        if fn.measurement is None or fn.measurement.y is None:
            return None
        y, observed = (
            la.append_axes(x, means.ndim) for x in (fn.measurement.y, fn.measurement.observed)
        )
        y = jnp.where(observed, y, 0) - noise_means
        n, dtype = len(means), means.dtype
        batch = jnp.broadcast_shapes(means.shape[1:], factors.shape[2:], y.shape[1:])
        zeros = jnp.zeros((n, *batch), dtype)
        identity = la.identity_like(factors) + zeros[None]
        blank = jax.eval_shape(
            lambda: self.rule._linearize(fn, means + zeros, factors + zeros[None])
        )
        noise = jnp.zeros((blank.residual.shape[1] + noise_factors.shape[1], *batch), dtype)

        def improve(guess: _Guess) -> tuple[_Guess, Linearization]:
            return self._improve(fn, means, factors, y, noise_factors, guess)

        def step(
            carry: tuple[_Guess, Linearization], _: None
        ) -> tuple[tuple[_Guess, Linearization], None]:
            is_settled = carry[0].is_settled
            return loops.cond(is_settled, lambda: carry, lambda: improve(carry[0])), None

        centre, width = self._start(fn, means, factors, y)
        start = _Guess(
            zeros + centre, width * identity, noise, zeros, zeros[0], jnp.zeros((), bool)
        )
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)
        return loops.scan(step, (start, blank), length=self.max_steps)[0][1]

    def _start(
        self, fn: AbstractBoundFunction, means: Array, factors: Array, y: Array
    ) -> tuple[Float[Array, "n *b"] | float, float]:
        """The centre and the width of the first guess, in the prior's whitened coordinates."""
        return 0.0, 1.0

    def _improve(
        self,
        fn: AbstractBoundFunction,
        means: Array,
        factors: Array,
        y: Array,
        added: Array,
        guess: _Guess,
    ) -> tuple[_Guess, Linearization]:
        """The next guess, and the line of this one as a function of the prior's coordinates."""
        n, eps = len(means), float(jnp.finfo(means.dtype).eps)
        place, identity = means + la.matvec(factors, guess.centre), la.identity_like(guess.shape)
        inverse = la.solve_lower(guess.shape, identity)
        if self._is_taylor:
            mean, slope, residual = self.rule._linearize(fn, place, factors)
        else:
            mean, slope, residual = self.rule._linearize(fn, place, la.matmul(factors, guess.shape))
            slope = la.matmul(slope, inverse)
        miss = wrap(y - mean, fn.angles)
        surprise = miss + la.matvec(slope, guess.centre)

        # The mode is the least (state, noise) that explains y. This is a Gauss-Newton step to it.
        gains = la.concatenate([slope, residual, added], 1)
        lower = la.without_zero_pivots(triangularize(gains, len(gains)))
        here = la.concatenate([guess.centre, guess.noise], 0)
        unexplained = miss - la.matvec(gains[:, n:], guess.noise)
        basis = la.solve_lower(lower, gains)
        ends = la.solve_lower(lower, jnp.stack([surprise, unexplained], 1))
        goal, across = jnp.unstack(la.matmul(la.transpose(basis), ends), axis=1)
        along = goal - here - across
        left = -la.matmul(la.transpose(basis[:, :n]), basis)
        # The least width keeps a posterior under a perfect sensor wide enough to fit a line to.
        shape = triangularize(
            la.concatenate([left[:, :n] + identity, left[:, n:], eps ** (1 / 3) * identity], 1)
        )

        # Only the part of a step along the ridge can oscillate.
        damping = secant_share(guess.step, along[:n], guess.share)
        step = across + damping[None] * along
        # The noise is a variable and the observation a constraint with an exact penalty. Unlike
        # the posterior's own density, this merit allows long steps around a sharp, curved ridge.
        shares = la.append_axes(jnp.asarray(np.r_[_LADDER, 0], means.dtype), step.ndim)
        trials = here[:, None] + step[:, None] * shares[None]
        moves = fn.deviations(place, la.matvec(factors, step[:n])[:, None] * shares[None])[1]
        misses = la.solve_lower(lower, miss[:, None] - moves - la.matmul(gains[:, n:], trials[n:]))
        penalty = 1.5 * jnp.sqrt(la.total(goal**2))
        merits = la.total(trials**2) / 2 + penalty[None] * jnp.sqrt(la.total(misses**2))
        allowed = jnp.where(merits[:-1] <= merits[-1:] + _SLACK, shares[:-1], shares[-2:-1])
        share = lax.stop_gradient(jnp.max(allowed, 0))

        change = (goal - here)[:n, None]
        change = change if self._is_taylor else la.concatenate([change, shape - guess.shape], 1)
        tolerance = max(self.tolerance, 100 * eps)
        is_settled = ~jnp.any(jnp.abs(la.solve_lower(shape, change)) > tolerance)
        here = here + share[None] * step
        moved = _Guess(here[:n], shape, here[n:], along[:n], share * damping, is_settled)
        return moved, Linearization(y - surprise, slope, residual)


def secant_share(
    before: Float[Array, "n *b"], step: Float[Array, "n *b"], share: Float[Array, "*b"]
) -> Float[Array, "*b"]:
    """The share of `step` that would end an oscillation, after that of `before` was taken."""
    before, step = lax.stop_gradient((before, step))
    ahead, turn = share * jnp.sum(before**2, 0), jnp.sum(before * (before - step), 0)
    return jnp.where(turn > ahead, jnp.maximum(ahead / jnp.where(turn > 0, turn, 1), 0.02), 1)
