"""What a live filter says of each message."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

NOT_FINITE = "not finite"
TOO_OLD = "too old"
EARLY = "early"
OUT_OF_ORDER = "out of order"
DUPLICATE = "duplicate"
OUTSIDE_GATE = "outside the gate"
REOPENED = "reopened"


class Report:
    """What became of a message to an `OnlineFilter`, when it arrived.

    Attributes:
        accepted: Whether the message is now part of the belief.
        reason: None for a message that was simply accepted, and otherwise a string. That is
            "reopened" for a reading that was accepted from outside its gate. For a message that was
            not, it is "outside the gate", "not finite", "too old", "early", "duplicate", "out of
            order", or the description of a `Fault`.
        innovation: The reading minus its predicted mean, as in `run_filter`.
        nis: The normalised innovation squared.
        log_likelihood: log p(y | the readings before it). These three are None for an input, and
            for a reading that never reached the gate. The first two are None for a `Likelihood`
            and in clutter.
        inaccurate: For a reading, whether a step that it changed calls for an `AccuracyWarning`.
    """

    __slots__ = ("_reason", "_resolve", "_details")

    def __init__(self, reason: str | None, resolve: Callable[[], dict | None] | None = None):
        """`resolve` is called when first needed. It returns the details, or calls `_settle`."""
        self._reason = reason
        self._resolve = resolve
        self._details: dict | None = None

    def _settle(self, reason: str | None) -> None:
        self._reason = reason
        self._resolve = None

    def _field(self, name: str) -> Any:
        if self._resolve is not None:
            self._details = self._resolve()
            self._resolve = None
        return (self._details or {}).get(name)

    @property
    def accepted(self) -> bool:
        return self.reason in (None, REOPENED)

    @property
    def reason(self) -> str | None:
        if self._field("rejected"):
            return OUTSIDE_GATE
        return REOPENED if self._field("reopened") else self._reason

    @property
    def innovation(self) -> Float[np.ndarray, " m"] | None:
        return self._field("innovation")

    @property
    def nis(self) -> float | None:
        innovation = self.innovation
        if innovation is None:
            return None
        covariance = self._field("innovation_covariance").astype(float)
        # Missing entries have no variance. The others are scaled, since their units may differ.
        stds = np.sqrt(np.diagonal(covariance))
        stds = np.where(stds > 0, stds, 1)
        scaled = innovation / stds
        inverse = np.linalg.pinv(covariance / np.outer(stds, stds), hermitian=True)
        return float(scaled @ inverse @ scaled)

    @property
    def log_likelihood(self) -> float | None:
        value = self._field("log_likelihood")
        return None if value is None else float(value)

    @property
    def inaccurate(self) -> bool:
        return bool(self._field("is_unusual"))

    def __repr__(self) -> str:
        names = ("accepted", "reason", "innovation", "nis", "log_likelihood")
        return f"Report({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"
