"""Saying so when a step was left unresolved."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .checks import is_traced
from .precision import warn_the_caller

LIMIT = 1.5
"""The error estimate above which a step counts as unresolved."""


class AccuracyWarning(UserWarning):
    """A step's error estimate is so high that the result may be wrong, though its status is ok."""


class Unresolved(NamedTuple):
    """The first step of a run whose error estimate is above the limit, if `estimate` is.

    `num_steps` counts the steps since `init`, up to and with that one.
    """

    estimate: Float[Array, ""]
    num_steps: Int[Array, ""]

    @staticmethod
    def none(dtype: DTypeLike) -> "Unresolved":
        return Unresolved(jnp.zeros((), dtype), jnp.zeros((), jnp.int32))

    def after(self, estimate: Float[Array, ""], num_steps: Int[Array, ""]) -> "Unresolved":
        pairs = zip(self, (estimate, num_steps), strict=True)
        return Unresolved(*(jnp.where(self.estimate > LIMIT, old, new) for old, new in pairs))


def _is_high(estimate: Any) -> bool:
    """A traced estimate is not read, since that would put a callback into the program."""
    return estimate is not None and not is_traced(estimate) and float(estimate) > LIMIT


def warn_of_step(estimate: Any, num_steps: Any) -> None:
    """For the last of so many steps."""
    if _is_high(estimate):
        warn_the_caller(
            f"Step {max(int(num_steps) - 1, 0)} was left unresolved: its error estimate is "
            f"{float(estimate):.2g}, over {LIMIT}, so the results from there on may be wrong. Run "
            "again with four times the `num_components`, and compare. If the estimate stays, no "
            "state explains that observation: give the sensor a mixture noise for its outliers.",
            AccuracyWarning,
        )


def warn_of_run(first: Unresolved | None) -> None:
    if first is not None:
        warn_of_step(*first)


def warn_of_transform(estimate: Any) -> None:
    if _is_high(estimate):
        warn_the_caller(
            f"`fn` was left unresolved: the error estimate is {float(estimate):.2g}, over {LIMIT}, "
            "so the density may be wrong. Raise `num_components`, or add some `noise`.",
            AccuracyWarning,
        )
