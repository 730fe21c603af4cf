"""What a live filter says of each message."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

NOT_FINITE = "not finite"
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
    """

    __slots__ = ("_reason", "_resolve", "_reading")

    def __init__(
        self,
        reason: str | None = None,
        resolve: Callable[[], Any] | None = None,
    ):
        """`resolve` is called once, when first needed. It may set `_reason`, or give a summary."""
        self._reason = reason
        self._resolve = resolve
        self._reading: Any = None

    def _field(self, name: str) -> Any:
        if self._resolve is not None:
            self._reading = self._resolve()
            self._resolve = None
        return getattr(self._reading, name, None)

    def _number(self, name: str) -> float | None:
        value = self._field(name)
        return None if value is None else float(value)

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
        return self._number("nis")

    @property
    def log_likelihood(self) -> float | None:
        return self._number("log_likelihood")

    def __repr__(self) -> str:
        names = ("accepted", "reason", "innovation", "nis", "log_likelihood")
        return f"Report({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"
